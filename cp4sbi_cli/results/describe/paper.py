"""The table that `region --table` writes."""

from collections.abc import Mapping

from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.paper_table import Cell, PaperTable
from cp4sbi_cli.results.describe.intervals import Interval, Reach, best_intervals
from cp4sbi_cli.results.describe.promises import (
    caution,
    interval_remarks,
    is_baseline,
    leading_promise,
)
from cp4sbi_cli.results.region_arrays import RegionArrays, RegionSettings


def paper_table(regions: RegionArrays, labels: Mapping[str, Label]) -> PaperTable:
    """A row per parameter, a column per level, and one for the raw posterior at the first."""
    settings, found = regions.settings, best_intervals(regions)
    by_name: dict[str, list[Interval | Reach]] = {}
    for one in found:
        by_name.setdefault(one.parameter, []).append(one)
    groups = []
    for i, remark in enumerate(map(caution, regions.get("atypical"), regions.get("flagged"))):
        rows = []
        for name, at_levels in by_name.items():
            calibrated, raw = zip(*(_cells(one, i, settings) for one in at_levels), strict=True)
            rows.append([labels[name], *calibrated, raw[0]])
        title = f"Observation {i}" + f" ({remark})" * bool(remark)
        groups.append((title * (len(regions) > 1), rows))
    baseline = not settings.parameter_promise and is_baseline(settings)
    own = settings.method if baseline else numbers.after(settings.recipe.repaired).capitalize()
    levels = [numbers.nominal(alpha) for alpha in settings.alphas]
    headings = ["Parameter", *(f"{own} {level}" for level in levels), f"Raw {levels[0]}"]
    caption = _caption(regions, found, numbers.listed(levels, len(levels)))
    return PaperTable(caption, headings, groups)


def _cells(one: Interval | Reach, i: int, settings: RegionSettings) -> tuple[Cell, Cell]:
    return (one.measured(i, settings), one.raw(i)) if isinstance(one, Interval) else one.texts(i)


def _caption(regions: RegionArrays, found: list[Interval] | list[Reach], levels: str) -> str:
    settings = regions.settings
    own = [one for one in found if isinstance(one, Interval)]
    reached = [one for one in found if isinstance(one, Reach)]
    if own:
        sentences = [f"Medians and {'simultaneous ' * settings.simultaneous}{levels} intervals."]
    elif all(one.kind == "marginal" for one in reached):
        sentences = [f"Marginal {levels} regions."]
    else:
        sentences = [f"Each parameter's range within the joint {levels} region."]
    steps = "repair and calibration" if regions.settings.recipe.repaired else "calibration"
    sentences.append(f"Raw values are the posterior's own, before {steps}.")
    sentences += interval_remarks(settings)
    if modes := [*dict.fromkeys(one.parameter for one in own if one.separate_modes.any())]:
        sentences.append(f"The intervals of {numbers.listed(modes)} can span separate modes.")
    sentences += [f"The guarantee is {leading_promise(regions)}", *settings.caveats]
    return " ".join(sentences)
