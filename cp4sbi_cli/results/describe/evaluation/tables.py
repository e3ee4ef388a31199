"""The tables of an evaluation as plain text cells, for every form of report."""

from collections.abc import Sequence
from dataclasses import dataclass

from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.numbers import MISSING, RAW
from cp4sbi_cli.results.evaluation import Evaluation

Cells = tuple[str, ...]


@dataclass(frozen=True)
class Listing:
    title: str
    headings: Cells
    rows: Sequence[Cells]
    text: int  # the leading columns that are words, not numbers

    def compact(self, optional: Sequence[str] = ()) -> "Listing":
        """Without empty columns, nor those of the `optional` ones that hold a single value."""
        columns = [{row[j] for row in self.rows} for j in range(len(self.headings))]
        kept = [
            j
            for j, values in enumerate(columns)
            if values - {MISSING, ""} and (len(values) > 1 or self.headings[j] not in optional)
        ]
        headings, *rows = (tuple(row[j] for j in kept) for row in (self.headings, *self.rows))
        return Listing(self.title, headings, rows, sum(j < self.text for j in kept))


def by_level(results: Sequence[Result]) -> list[list[Result]]:
    """The results that can be compared: those of one target and one α."""
    groups: dict[tuple[str, float], list[Result]] = {}
    for result in results:
        groups.setdefault((result.target, result.alpha), []).append(result)
    return list(groups.values())


def comparison(results: Sequence[Result]) -> Listing:
    """The calibrators side by side, under the regions that the posterior gives by itself."""
    rows: list[Cells] = []
    for group in by_level(results):
        under: dict[Cells, list[Cells]] = {}
        for result in group:
            under.setdefault(_raw_row(result), []).append(_row(result))
        rows += [row for raw, calibrated in under.items() for row in (raw, *calibrated)]
    headings = (*_KEYS, "method", "score", "coverage", "ERT", "conditional MAE", "median volume")
    levels = " and ".join(dict.fromkeys(numbers.nominal(result.alpha) for result in results))
    title = f"{levels} regions, with 95% intervals"
    return Listing(title, headings, rows, 5).compact(("target", "nominal", "score"))


def weak_spots(results: Sequence[Result], most_leaves: int) -> Listing:
    """Each result's worst slab, and its leaves: the most suspect ones if there are too many."""
    rows: list[Cells] = []
    for result in results:
        keys = _keys(result.calibrator, result)
        if slab := result.worst_slab:
            found = numbers.coverage(slab.coverage)
            rows.append((*keys, "worst slab", slab.rule, f"{slab.n_test:,}", found))
        leaves = result.leaves if result.leaves and len(result.leaves) > 1 else ()
        for j in sorted(sorted(range(len(leaves)), key=lambda j: leaves[j].p_value)[:most_leaves]):
            part = f"leaf {j}" + (f" of {len(leaves)}" if len(leaves) > most_leaves else "")
            found = numbers.coverage(leaves[j].coverage)
            rows.append((*keys, part, leaves[j].rule, f"{leaves[j].n_test:,}", found))
    headings = (*_KEYS, "part", "where", "test rows", "coverage")
    return Listing("Coverage in parts of x", headings, rows, 5).compact(("target", "nominal"))


def gate_listing(results: Sequence[Result]) -> Listing:
    """Every gate's decision, the failures first."""
    gates = sorted((gate for r in results for gate in r.gates), key=lambda gate: gate.passed)
    rows = [(gate.gate, "passed" if gate.passed else "FAILED", gate.message) for gate in gates]
    return Listing("Gates", ("gate", "outcome", "evidence"), rows, 3)


def basis(evaluation: Evaluation) -> str:
    """The rows behind the figures, in a sentence."""
    first = evaluation.results[0]
    tested = dict.fromkeys(f"{r.n_test:,}" for r in evaluation.results if r.n_test)
    parts = [f"{' or '.join(tested)} test rows"] if tested else []
    if flagged := max(r.n_flagged or 0 for r in evaluation.results):
        parts[0] += f" ({flagged:,} flagged, which count as covered)"
    if first.n_dropped:
        parts[0] += f" ({first.n_dropped:,} failed simulations dropped)"
    parts += [f"{first.n_reference:,} reference observations"] if first.n_reference else []
    volumes = f"; volumes on {first.n_volume:,} rows" if first.n_volume else ""
    return f"Measured on {' and '.join(parts)}{volumes}."


_KEYS = ("calibrator", "target", "nominal")


def _keys(name: str, result: Result) -> Cells:
    return name, result.target, numbers.nominal(result.alpha)


def _row(result: Result) -> Cells:
    return (
        *(*_keys(result.calibrator, result), result.method, result.score),
        *(numbers.coverage(result.coverage), numbers.error(result.ert)),
        *(numbers.error(result.conditional_mae), numbers.volume(result.median_log_volume)),
    )


def _raw_row(result: Result) -> Cells:
    return (
        *(*_keys(RAW, result), "", result.score, numbers.coverage(result.raw_coverage), ""),
        *(numbers.error(result.raw_conditional_mae), numbers.volume(result.raw_median_log_volume)),
    )
