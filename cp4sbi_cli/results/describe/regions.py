"""What `region` and `inspect` say of regions."""

import math
from typing import Any

import numpy as np
from rich.console import Console

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.reports.terminal import show_facts, table
from cp4sbi_cli.results.describe.intervals import Intervals, parameter_intervals
from cp4sbi_cli.results.regions import Regions

_MOST_SHOWN, _MOST_POINTS, _MOST_PIECES = 10, 20, 4
_NUMBERS = (
    *("cutoff", "raw_cutoff", "volume", "volume_error", "log_volume", "raw_volume"),
    *("draws_only", "covered", "contains", "exit_level"),
)
_KINDS = {
    "marginal": "marginal: calibrated for this parameter alone.",
    "shadow": "shadow: the joint region's whole range. All the shadows hold at once, so they tend "
    "to be wider than marginals; score --marginals gives those.",
}


def regions_document(regions: Regions, rows: bool = True) -> dict[str, Any]:
    """With `rows`, lists that have an entry per observation; samples and grids are left out."""
    settings = regions.settings
    document: dict[str, Any] = {
        "calibrator": settings.calibrator,
        "method": settings.method,
        "alphas": settings.alphas,
        "promise": settings.promise,
        "observations": len(regions),
        "targets": list(settings.guarantees),
    }
    if not rows:
        return document
    document |= {name: regions.get(name) for name in ("flagged", "atypical", "x_p_value")}
    document["results"] = [
        {
            "target": target.name,
            "names": target.labels,
            "alpha": alpha,
            "guarantee": settings.guarantees[target.name],
            **{
                name: regions.get(name, target.name, alpha)
                for name in _NUMBERS
                if regions.has(name, target.name, alpha)
            },
        }
        for target in settings.targets
        for alpha in settings.alphas
    ]
    document["intervals"] = [_intervals_document(one) for one in parameter_intervals(regions)]
    return document


def show_regions(console: Console, regions: Regions) -> None:
    settings, n = regions.settings, len(regions)
    first = settings.targets[0]
    levels = ", ".join(map(_level, settings.alphas))
    facts = {
        "Regions": f"{levels} for {', '.join(first.labels[:20])}; {n:,} observation{'s' * (n > 1)}",
        "Calibrator": f"{settings.calibrator}: {settings.method} on the {first.score} score",
        "Guarantee": settings.promise,
    }
    show_facts(console, facts)
    _show_sizes(console, regions)
    if intervals := parameter_intervals(regions):
        _show_intervals(console, regions, intervals)
    if regions.has("contains"):
        _show_points(console, regions)
    if n > _MOST_SHOWN:
        where = "-o has them all" + ("" if intervals else ", and --csv adds intervals")
        console.print(f"\nThese are the first {_MOST_SHOWN} of {n:,} observations; {where}.")


def _intervals_document(one: Intervals) -> dict[str, Any]:
    pieces = [one.pieces(i) for i in range(len(one.draws_only))]
    return {
        "parameter": one.parameter,
        "alpha": one.alpha,
        "kind": one.kind,
        "target": one.target,
        "calibrated": [calibrated for calibrated, _ in pieces],
        "raw": [raw for _, raw in pieces],
        "draws_only": one.draws_only,
    }


def _show_sizes(console: Console, regions: Regions) -> None:
    optional = {"raw_volume": "raw volume", "covered": "true θ"}
    extra = [name for name in optional if regions.has(name)]
    headings = ["observation", "level", "cutoff", "volume", *(optional[name] for name in extra)]
    listing = table(*headings, "p-value of x", "")
    names = ("cutoff", "volume", "volume_error", *extra)
    levels = {a: {n: regions.get(n, None, a) for n in names} for a in regions.settings.alphas}
    p_values, atypical, flagged = map(regions.get, ("x_p_value", "atypical", "flagged"))
    for i in range(min(len(regions), _MOST_SHOWN)):
        note = "whole prior" if flagged[i] else "atypical x" if atypical[i] else ""
        for alpha, found in levels.items():
            volume, error = _number(found["volume"][i]), found["volume_error"][i]
            cells = [_number(found["cutoff"][i]), volume + (f" ± {error:.2g}" if error > 0 else "")]
            cells += [
                _inside(found[name][i]) if name == "covered" else _number(found[name][i])
                for name in extra
            ]
            listing.add_row(str(i), _level(alpha), *cells, _number(p_values[i], 2), note)
    console.print()
    console.print(listing)


def _show_intervals(console: Console, regions: Regions, intervals: list[Intervals]) -> None:
    listing = table("observation", "parameter", "level", "kind", "calibrated", "raw", text=4)
    raw_cutoffs = [regions.get("raw_cutoff", one.target, one.alpha) for one in intervals]
    for i in range(min(len(regions), _MOST_SHOWN)):
        for one, raw_cutoff in zip(intervals, raw_cutoffs, strict=True):
            kind = one.kind + (", draws only" if one.draws_only[i] else "")
            calibrated, raw = map(_pieces, one.pieces(i))
            cells = calibrated, "n/a" if math.isnan(raw_cutoff[i]) else raw
            listing.add_row(str(i), one.parameter, _level(one.alpha), kind, *cells)
    console.print()
    console.print(listing)
    for kind in dict.fromkeys(one.kind for one in intervals):
        console.print(_KINDS[kind], soft_wrap=True)


def _show_points(console: Console, regions: Regions) -> None:
    alphas = regions.settings.alphas
    inside, exits = [regions.get("contains", None, a) for a in alphas], regions.get("exit_level")
    listing = table("observation", "point", *map(_level, alphas), "inside from level")
    for i, j in np.ndindex(min(len(exits), _MOST_SHOWN), min(exits.shape[1], _MOST_POINTS)):
        level = float(exits[i, j])
        text = "n/a" if math.isnan(level) else "none supported" if level == 1 else _level(1 - level)
        listing.add_row(str(i), str(j), *(_inside(bool(held[i, j])) for held in inside), text)
    console.print()
    console.print(listing)
    if exits.shape[1] > _MOST_POINTS:
        console.print(f"These are the first {_MOST_POINTS} of {exits.shape[1]:,} points.")


def _pieces(ends: Array) -> str:
    """Intervals, with enough digits to tell their ends apart."""
    if not len(ends):
        return "empty"
    size, width = np.abs(ends).max(), np.diff(ends).max()
    digits = 4 if not 0 < width < np.inf else max(4, 3 + int(math.log10(size / width) + 1))
    texts = [
        f"[{a:.{digits}g}, {b:.{digits}g}]" if a < b else f"{{{a:.7g}}}" for a, b in ends.tolist()
    ]
    if len(texts) > _MOST_PIECES:
        return f"{texts[0]} ∪ … ∪ {texts[-1]} ({len(texts)} pieces)"
    return " ∪ ".join(texts)


def _number(value: float, digits: int = 4) -> str:
    return "n/a" if math.isnan(value) else f"{value:.{digits}g}"


def _inside(held: bool) -> str:
    return "inside" if held else "outside"


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
