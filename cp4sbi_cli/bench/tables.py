"""An experiment's means as tables: a row for each task, a column for each method."""

import math
from collections.abc import Sequence

from rich.console import Console

from cp4sbi_cli.bench.results import METRICS, Finished, Gain, Summary
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.reports.blocks import MISSING, Block, Listing, Note
from cp4sbi_cli.reports.terminal import show

_GAIN_HEADINGS = (
    *("task", "volume", "MAE", "volume / true", "unrepaired / true"),
    *("coverage", "learning", "scoring"),
)
_GAIN_NOTE = (
    "Volume (the median), MAE and scoring time are over those of the same method without the "
    "repair. True: the true posterior's smallest region. Times are CPU times."
)


def show_finished(console: Console, finished: Finished) -> None:
    """One table for each metric, then the files."""
    blocks: list[Block] = []
    for metric in METRICS:
        if chosen := [summary for summary in finished.summaries if summary.metric == metric]:
            headings, *rows = map(tuple, _rows(chosen))
            blocks.append(Listing(f"{metric}: mean (standard error)", headings, rows, text=2))
    if finished.observations:
        counts = ", ".join(f"{task} {n:,}" for task, n in finished.observations.items())
        blocks.append(Note(f"Observations with true draws: {counts}."))
    blocks += gain_blocks(finished.repairs)
    blocks.append(Note(f"Posteriors measured: {finished.posteriors}."))
    if finished.files:
        blocks.append(Note(f"Wrote {', '.join(map(str, finished.files))}."))
    show(console, blocks)


def gain_blocks(gains: Sequence[Gain]) -> list[Block]:
    """A table for each estimator, budget and repaired method."""
    tables: dict[str, list[tuple[str, ...]]] = {}
    for g in gains:
        ratios = (g.volume_ratio, g.mae_ratio, g.volume_over_true, g.unrepaired_volume_over_true)
        row = (
            g.task,
            *(MISSING if math.isnan(ratio) else f"{ratio:#.3g}".rstrip(".") for ratio in ratios),
            f"{g.coverage:.3f} ({g.coverage_stderr:.3f})",
            f"{g.learning_seconds:.0f} s",
            f"{g.scoring_ratio:.1f}",
        )
        tables.setdefault(f"{g.method}: {g.estimator}, budget {g.budget:,}", []).append(row)
    listings = [Listing(title, _GAIN_HEADINGS, rows) for title, rows in tables.items()]
    return [*listings, Note(_GAIN_NOTE)] if gains else []


def area_table(summaries: Sequence[Summary]) -> str:
    """The mean area of the two-parameter tasks' regions, in Markdown."""
    headings, *rows = _rows(
        [s for s in summaries if s.metric == "mean_volume" and len(TASKS[s.task].names) == 2]
    )
    lines = [f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows)]
    return "\n".join(["Mean area of the regions (standard error).", "", *lines, ""])


def _rows(summaries: Sequence[Summary]) -> list[list[str]]:
    """Headings, then rows, for summaries of one metric."""
    methods = list(dict.fromkeys(summary.method for summary in summaries))
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for s in summaries:
        key = (s.task, s.estimator, f"{s.budget:,}", f"{s.posteriors} × {s.runs // s.posteriors}")
        error = "" if s.stderr is None else f" ({s.stderr:.2g})"
        cells.setdefault(key, {})[s.method] = f"{s.mean:#.3g}{error}"
    rows = [[*key, *(row.get(method, "") for method in methods)] for key, row in cells.items()]
    return [["task", "estimator", "budget", "repeats", *methods], *rows]
