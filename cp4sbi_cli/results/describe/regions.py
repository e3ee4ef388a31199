"""What `region` and `inspect` say of regions. The intervals come first."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cp4sbi_cli.reports.blocks import MISSING, Block, Facts, Listing, Note
from cp4sbi_cli.reports.numbers import after, counted, exponential, listed, nominal, number
from cp4sbi_cli.results.describe.intervals import Interval, Reach, own_intervals, reaches
from cp4sbi_cli.results.describe.promises import (
    DRAWS_PROMISE,
    caution,
    interval_remarks,
    leading_promise,
    promise,
    region_name,
)
from cp4sbi_cli.results.describe.scores import caveat_facts, repair_facts
from cp4sbi_cli.results.region_arrays import RegionArrays, RegionSettings

_MOST_SHOWN, _MOST_POINTS, _MOST_NAMED = 10, 20, 8
_LOG_RANGE = 700  # of floats that keep their digits
_OBSERVATION, _DOUBT = "obs.", "guarantee in doubt"
_NUMBERS = (
    *("cutoff", "raw_cutoff", "volume", "volume_error", "log_volume"),
    *("raw_volume", "raw_log_volume"),
    *("draws_only", "extent_unknown", "search_missed", "covered", "contains", "exit_level"),
)
_KINDS = {
    "marginal": "marginal: a region for this parameter alone.",
    "shadow": "shadow: the joint region's whole range. All the shadows hold at once, so they are "
    "wider than each parameter's own interval. Run score and calibrate again to get those.",
}


def regions_document(regions: RegionArrays, rows: bool = True) -> dict[str, Any]:
    """With `rows`, lists that have an entry per observation; samples and grids are left out."""
    settings = regions.settings
    document: dict[str, Any] = {
        "calibrator": settings.calibrator,
        "method": settings.method,
        "alphas": settings.alphas,
        "promise": promise(regions, settings.promise),
        "parameter_promise": _parameter_promise(regions),
        "simultaneous": settings.simultaneous,
        "caveats": settings.caveats,
        "observations": len(regions),
        "targets": list(settings.guarantees),
    }
    if not rows:
        return document
    marks = ("flagged", "atypical", "x_p_value", "distant", "kept_shape")
    document |= {name: regions.get(name) for name in marks if regions.has(name)}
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
    document["intervals"] = [_reach_document(one) for one in reaches(regions)]
    document["parameters"] = [vars(one) for one in own_intervals(regions)]
    return document


def regions_blocks(regions: RegionArrays) -> list[Block]:
    shown = regions.part(slice(_MOST_SHOWN))
    own = own_intervals(shown)
    # Beside a parameter's own interval its shadow says little, but a marginal can have pieces.
    reached = [one for one in reaches(shown) if not own or one.kind == "marginal"]
    blocks: list[Block] = []
    if own:
        blocks += _intervals(shown, own, {one.parameter for one in reached})
    if reached:
        blocks += _reaches(shown, reached)
    blocks += [_facts(regions), _sizes(shown)]
    if shown.has("contains"):
        blocks += _points(shown)
    if len(regions) > len(shown):
        rest = "-o has them all" + ("" if own or reached else ", and --csv adds intervals")
        blocks.append(Note(f"These are the first {len(shown)} of {len(regions):,}; {rest}."))
    return blocks


def _parameter_promise(regions: RegionArrays) -> str | None:
    words = regions.settings.parameter_promise
    return promise(regions, words) if words else None


def _reach_document(one: Reach) -> dict[str, Any]:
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


def _levels(regions: RegionArrays) -> str:
    return listed([nominal(alpha) for alpha in regions.settings.alphas])


def _own_guarantee(settings: RegionSettings, target: str) -> str:
    """The guarantee that is printed is that of the intervals, and a region's may be another."""
    kind = settings.guarantees[target]
    return f" (guarantee: {kind})" if settings.parameter_promise and kind != "exact" else ""


def _cautions(shown: RegionArrays) -> list[str]:
    return [*map(caution, shown.get("atypical"), shown.get("flagged"))]


def _intervals(shown: RegionArrays, own: list[Interval], marginals: set[str]) -> Iterator[Block]:
    widest = max(len(one.parameter) for one in own)
    headings = ("level", after(shown.settings.recipe.repaired), "raw posterior", "true θ")
    for i, remark in enumerate(_cautions(shown)):
        rows = [
            (
                *(nominal(one.alpha), _statement(one, i, widest, shown.settings), str(one.raw(i))),
                "" if one.covered is None else _inside(one.covered[i]),
            )
            for one in own
        ]
        title = f"{_levels(shown)} intervals{', all at once' * shown.settings.simultaneous}"
        title = f"Observation {i}: {title}" if len(shown) > 1 else title
        doubts = [remark] * bool(remark) + [_DOUBT] * bool(remark or shown.settings.caveats)
        title += f" ({', '.join(doubts)})" * bool(doubts)
        yield Listing(title, headings, rows, 2, whole=headings[1:2]).compact("level")
    yield from map(Note, interval_remarks(shown.settings))
    if modes := {one.parameter for one in own if one.separate_modes.any()}:
        remedy = (
            "The marginal regions below part" if modes <= marginals else "score --marginals parts"
        )
        yield Note(f"* Separate modes: the interval spans the gaps between them. {remedy} them.")
    with np.errstate(all="ignore"):
        shares = np.concatenate([(one.error / np.diff(one.interval)).ravel() for one in own])
    if len(shares := shares[np.isfinite(shares)]):
        typical, most = (f"{s:.{int(s < 0.0095)}%}" for s in (np.median(shares), shares.max()))
        yield Note(
            f"Other calibration rows would move a typical end by about {typical} of the length, "
            f"and the least sure by {most}."
        )


def _statement(one: Interval, i: int, widest: int, settings: RegionSettings) -> str:
    measured = one.measured(i, settings)
    relation = "=" if measured.tex() else "in"
    return f"{one.parameter:<{widest}} {relation} {measured}{' *' * bool(one.separate_modes[i])}"


def _reaches(shown: RegionArrays, reached: list[Reach]) -> Iterator[Block]:
    rows = [
        (
            *(str(i), one.parameter, nominal(one.alpha)),
            one.kind + ", draws only" * bool(one.draws_only[i]),
            *one.texts(i),
        )
        for i in range(len(shown))
        for one in reached
    ]
    headings = (_OBSERVATION, "parameter", "level", "kind", region_name(shown.settings), "raw")
    title = f"{_levels(shown)} regions, along each parameter"
    title += _own_guarantee(shown.settings, reached[0].target)
    title += f" ({_DOUBT})" * bool(shown.settings.caveats or any(_cautions(shown)))
    yield Listing(title, headings, rows, 4).compact(_OBSERVATION, "level")
    yield from (Note(_KINDS[kind]) for kind in dict.fromkeys(one.kind for one in reached))


def _facts(regions: RegionArrays) -> Facts:
    settings, score = regions.settings, regions.settings.targets[0].score
    facts = {"Guarantee": leading_promise(regions)}
    facts |= caveat_facts(settings.caveats)
    if count := settings.calibrated_draws:
        facts["Draws"] = f"{count:,} for each observation. {DRAWS_PROMISE}"
    made = ": ".join(dict.fromkeys([settings.calibrator, settings.method]))
    facts["Calibrator"] = f"{made} on the {score} score"
    facts |= repair_facts(settings.recipe, "; raw values are neither repaired nor calibrated")
    return Facts(facts)


def _sizes(shown: RegionArrays) -> Listing:
    settings, first = shown.settings, shown.settings.targets[0]
    names = ("cutoff", "covered", *(name for name in _NUMBERS if "volume" in name))
    levels = {
        alpha: {name: shown.get(name, None, alpha) for name in names if shown.has(name)}
        for alpha in settings.alphas
    }
    p_values, cautions, rows = shown.get("x_p_value"), _cautions(shown), []
    for i in range(len(shown)):
        for alpha, arrays in levels.items():
            found = {name: values[i] for name, values in arrays.items()}
            rows.append(
                (
                    *(str(i), nominal(alpha), cautions[i]),
                    *(_volume(found), _volume(found, "raw_"), number(found["cutoff"])),
                    _inside(found["covered"]) if "covered" in found else "",
                    number(p_values[i], 2),
                )
            )
    headings = (_OBSERVATION, "level", "caution", "volume", "raw volume", "cutoff", "true θ")
    of = ", ".join(first.labels[:_MOST_NAMED]) + ", …" * (len(first.labels) > _MOST_NAMED)
    title = f"{_levels(shown)} region of ({of}){_own_guarantee(settings, first.name)}"
    return Listing(title, (*headings, "p-value of x"), rows, 3).compact(_OBSERVATION, "level")


def _volume(found: dict[str, Any], prefix: str = "") -> str:
    volume, log = (found.get(prefix + name, np.nan) for name in ("volume", "log_volume"))
    if log == -np.inf:
        return "empty"
    if abs(log) > _LOG_RANGE and np.isfinite(log):
        return exponential(log)
    error = found.get(f"{prefix}volume_error", 0)
    return number(volume, 3) + (f" ± {error / volume:.1%}" if 0 < error < np.inf else "")


def _points(shown: RegionArrays) -> Iterator[Block]:
    alphas = shown.settings.alphas
    inside, exits = [shown.get("contains", None, a) for a in alphas], shown.get("exit_level")
    rows = []
    for i, j in np.ndindex(exits[:, :_MOST_POINTS].shape):
        level = float(exits[i, j])
        text = MISSING if math.isnan(level) else nominal(1 - level)
        held = [_inside(one[i, j]) for one in inside]
        rows.append((str(i), str(j), *held, "none supported" if level == 1 else text))
    headings = (_OBSERVATION, "point", *map(nominal, alphas), "inside from level")
    yield Listing(counted(exits.shape[1], "point"), headings, rows, 2).compact(_OBSERVATION)
    if exits.shape[1] > _MOST_POINTS:
        yield Note(f"These are the first {_MOST_POINTS} points.")


def _inside(held: object) -> str:
    return "inside" if held else "outside"
