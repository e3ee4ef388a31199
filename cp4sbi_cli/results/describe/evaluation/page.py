"""An evaluation as one HTML page that needs no other file, script or network."""

from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.evaluation_plots import Plot, plots
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.evaluation import tables
from cp4sbi_cli.results.describe.evaluation.verdict import Verdict
from cp4sbi_cli.results.describe.scores import count_rows, recipe_facts
from cp4sbi_cli.results.evaluation import Evaluation
from cp4sbi_cli.scores.targets import JOINT

_MOST_LEAVES, _MOST_PLOTTED = 30, 4


def evaluation_page(evaluation: Evaluation) -> str:
    environment = Environment(
        loader=PackageLoader("cp4sbi_cli.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    results, groups = evaluation.results, tables.by_level(evaluation.results)
    return environment.get_template("page.html.jinja").render(
        verdict=Verdict.of(evaluation),
        basis=tables.basis(evaluation),
        notes=evaluation.notes,
        comparison=tables.comparison(results),
        sections=_sections(groups),
        unplotted=max(len(groups) - _MOST_PLOTTED, 0),
        weak_spots=tables.weak_spots(results, _MOST_LEAVES),
        gates=tables.gate_listing(results),
        settings=evaluation.gates,
        calibrators=[(one.label, _facts(one)) for one in evaluation.calibrators],
        provenance=evaluation.provenance,
    )


def _sections(groups: Sequence[Sequence[Result]]) -> list[tuple[str, list[Plot]]]:
    """Plots of the first target and level, then of those that failed a gate, then of others."""
    others = sorted(groups[1:], key=lambda group: all(g.passed for r in group for g in r.gates))
    sections, seen = [], set()
    for group in [groups[0], *others][:_MOST_PLOTTED]:
        target, level = group[0].target, numbers.nominal(group[0].alpha)
        sections.append((f"{target}, {level} regions", plots(group, curves=target not in seen)))
        seen.add(target)
    return sections


def _facts(calibrator: Calibrator) -> dict[str, str]:
    rows = count_rows(calibrator.rows, calibrator.dropped, calibrator.flagged)
    notes = " ".join(calibrator.targets[JOINT].notes)
    made, recipe = calibrator.provenance, calibrator.recipe
    return {
        "Method": f"{calibrator.method}, from {rows}. {notes}",
        "Guarantee": calibrator.promise(),
        **recipe_facts(recipe),
        "Fingerprints": f"calibrator {calibrator.fingerprint()}, posterior {recipe.posterior}",
        "Made": f"{made.created} by cp4sbi {made.tool_version}",
        "Command": made.command,
    }
