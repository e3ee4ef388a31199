"""An evaluation's figures, and the page that holds them with its tables."""

from collections.abc import Iterator

from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.blocks import Block, Facts, Heading, Listing, Note
from cp4sbi_cli.reports.canvas import check_typeset
from cp4sbi_cli.reports.evaluation_plots import interval_plots, region_plots
from cp4sbi_cli.reports.html import Gallery, as_page
from cp4sbi_cli.reports.labels import Labelling, labels_of
from cp4sbi_cli.reports.plots import Plot
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.calibrator import guarantee_facts
from cp4sbi_cli.results.describe.evaluation import tables
from cp4sbi_cli.results.describe.evaluation.findings import Findings
from cp4sbi_cli.results.describe.evaluation.verdict import verdict
from cp4sbi_cli.results.describe.scores import count_rows, recipe_facts
from cp4sbi_cli.scores.targets import JOINT

_MOST_LEAVES, _MOST_PLOTTED = 30, 4
_MEANINGS = {
    "coverage": "Coverage is how often the region holds the true value, over the prior.",
    "conditional MAE": "Conditional MAE is how far the coverage of a single observation is from "
    "nominal, on average.",
    "ERT": "ERT is a lower bound on the mean distance of one observation's coverage from nominal; "
    "near zero, no pattern in the misses was found.",
}


def sections(findings: Findings, labelling: Labelling = False) -> dict[str, list[Plot]]:
    """Plots of the first target and level, then of those that failed a gate, then of others."""
    labels = labels_of([result.parameter for result in findings.parameters], labelling)
    check_typeset(labels.values())
    first, *others = tables.by_level(findings.results)
    others.sort(key=lambda group: all(gate.passed for r in group for gate in r.gates))
    made, seen, raw = {}, set(), f"{findings.before} posterior"
    for group in [first, *others][:_MOST_PLOTTED]:
        target, level = group[0].target, numbers.nominal(group[0].alpha)
        made[f"{level} regions ({target})"] = region_plots(group, curves=target not in seen)
        if group is first:
            made["Intervals"] = interval_plots(findings.intervals, labels, raw)
        seen.add(target)
    return {title: plots for title, plots in made.items() if plots}


def evaluation_page(findings: Findings) -> str:
    names = numbers.listed([*dict.fromkeys(name for name, _ in findings.calibrators)], 3)
    return as_page(f"Evaluation of {names}", [*_overview(findings), *_details(findings)])


def _overview(findings: Findings) -> Iterator[Block | Gallery]:
    yield verdict(findings)
    yield Note(" ".join([tables.basis(findings.results), *findings.notes]))
    yield (comparison := tables.comparison(findings.results))
    yield Note(" ".join(text for name, text in _MEANINGS.items() if name in comparison.headings))
    if findings.parameters:
        yield tables.intervals(findings.intervals, findings.before)
    for title, plots in sections(findings).items():
        yield from (Heading(title), Gallery([plot.picture() for plot in plots]))
    if (unplotted := len(tables.by_level(findings.results)) - _MOST_PLOTTED) > 0:
        yield Note(
            f"{unplotted} more targets or levels are in the tables only. "
            "Choose them with --target and --alpha."
        )


def _details(findings: Findings) -> Iterator[Block]:
    yield from _headed(
        tables.weak_spots(findings.results, _MOST_LEAVES),
        "A leaf is a group of observations that share a cutoff. The worst slab is found on half "
        "of the test rows and measured on the other half.",
    )
    settings, made = findings.settings, findings.provenance
    alarms = (
        f"The tests of coverage share a false-alarm rate of {100 * settings.false_alarm:g}%."
        if settings.check or settings.check_leaves
        else ""
    )
    yield from _headed(tables.gate_listing(findings.gates), alarms)
    for name, calibrator in findings.calibrators:
        yield from (Heading(name), _facts(calibrator))
    yield Heading("Provenance")
    inputs = "; ".join(f"{label}: {fingerprint}" for label, fingerprint in made.inputs.items())
    evaluated = f"{made.created} by cp4sbi {made.tool_version}, seed {made.seed}"
    yield Facts({"Evaluated": evaluated, "Command": made.command, "Inputs": inputs})


def _headed(listing: Listing, note: str) -> list[Block]:
    untitled = Listing("", listing.headings, listing.rows, listing.text)
    return [Heading(listing.title), untitled, Note(note)] if listing.rows else []


def _facts(calibrator: Calibrator) -> Facts:
    rows = count_rows(calibrator.rows, calibrator.dropped, calibrator.flagged)
    notes = " ".join(calibrator.targets[JOINT].notes)
    made, recipe = calibrator.provenance, calibrator.recipe
    return Facts(
        {
            "Method": f"{calibrator.method}, from {rows}. {notes}",
            **guarantee_facts(calibrator),
            **recipe_facts(recipe),
            "Fingerprints": f"calibrator {calibrator.fingerprint()}, posterior {recipe.posterior}",
            "Made": f"{calibrator.label}, {made.created} by cp4sbi {made.tool_version}",
            "Command": made.command,
        }
    )
