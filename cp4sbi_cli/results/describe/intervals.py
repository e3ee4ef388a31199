"""Each parameter's interval, raw beside calibrated: its own, or the reach of a region."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.blocks import MISSING
from cp4sbi_cli.reports.measurement import Measurement
from cp4sbi_cli.results.region_arrays import PARAMETERS, RegionArrays, RegionSettings
from cp4sbi_cli.scores.targets import Target

# marginal: a region for this parameter alone. shadow: the projection of a joint region.
Kind: TypeAlias = Literal["marginal", "shadow"]

_HEADINGS = (
    *("observation", "parameter", "alpha", "kind", "target", "low", "high", "raw_low", "raw_high"),
    *("pieces", "raw_pieces", "draws_only", "atypical", "flagged", "in_doubt"),
    *("median", "interval_low", "interval_high"),
    *("raw_median", "raw_interval_low", "raw_interval_high"),
)


@dataclass(frozen=True)
class Interval:
    """One parameter's own interval at one α, for every observation."""

    parameter: str
    alpha: float
    median: Array  # (n,)
    interval: Array  # (n, 2)
    raw_median: Array
    raw_interval: Array
    noise: Array  # (n,) of an end, from seed to seed
    error: Array  # (n, 2) of each end, from the finite calibration set
    separate_modes: Array  # (n,)
    covered: Array | None  # (n,) where the true value is known

    def measured(self, i: int, settings: RegionSettings) -> Measurement:
        """The prior's whole range is no measurement, and is given by its ends alone."""
        low, high = self.interval[i].tolist()
        median = np.nan if self.alpha in settings.unsupported else self.median[i]
        return Measurement(median, low, high, self.noise[i])

    def raw(self, i: int) -> Measurement:
        low, high = self.raw_interval[i].tolist()
        return Measurement(self.raw_median[i], low, high, self.noise[i])


@dataclass(frozen=True)
class Reach:
    """How far a region reaches along one parameter at one α, for every observation."""

    parameter: str
    alpha: float
    kind: Kind
    target: str
    calibrated: Array  # (n, m, 2) pieces, padded with NaN
    raw: Array  # (n, ·, 2)
    draws_only: Array  # (n,) the region is known at the draws only
    empty: Array  # (n,) a region with no pieces is either empty or of unknown reach

    def pieces(self, i: int) -> tuple[Array, Array]:
        """Observation i's (·, 2) calibrated pieces, and its raw ones."""
        calibrated, raw = (
            ends[i][~np.isnan(ends[i, :, 0])] for ends in (self.calibrated, self.raw)
        )
        return calibrated, raw

    def texts(self, i: int) -> tuple[str, str]:
        calibrated, raw = self.pieces(i)
        nothing = "empty" if self.empty[i] else "unknown"
        return (
            numbers.pieces(calibrated) if len(calibrated) else nothing,
            numbers.pieces(raw) if len(raw) else MISSING,
        )


def own_intervals(regions: RegionArrays) -> list[Interval]:
    """By level, then for each parameter of the targets; none from scores that lack them."""
    if not regions.has(f"{PARAMETERS}/interval"):
        return []
    homes, found = _homes(regions), []
    for alpha in regions.settings.alphas:
        paths = [f"{PARAMETERS}/{field.name}" for field in fields(Interval)[2:]]
        arrays = [regions.get(p, None, alpha) if regions.has(p) else None for p in paths]
        for j, name in enumerate(regions.names):
            if name in homes:
                columns = [None if array is None else array[:, j] for array in arrays]
                found.append(Interval(name, alpha, *columns))  # type: ignore[arg-type]
    return found


def reaches(regions: RegionArrays) -> list[Reach]:
    """Each parameter's marginal if it has one, else the shadow of the first region it is in."""
    return _reaches(regions) if regions.has("extent") else []


def best_intervals(regions: RegionArrays) -> list[Interval] | list[Reach]:
    if not (found := own_intervals(regions) or reaches(regions)):
        raise InputError(
            f"{regions.label} was made without ranges or intervals. Run region again with --csv."
        )
    return found


def in_doubt(regions: RegionArrays) -> Array:
    return regions.get("atypical") | regions.get("flagged") | bool(regions.settings.caveats)


def interval_columns(regions: RegionArrays) -> Arrays:
    """A row per observation, level and parameter."""
    flags = {name: regions.get(name) for name in ("atypical", "flagged")}
    flags["in_doubt"] = in_doubt(regions)
    parts: list[dict[str, Any]] = [
        {"observation": np.arange(len(regions)), "parameter": one.parameter, "alpha": one.alpha}
        | (_own_columns(one) if isinstance(one, Interval) else _reach_columns(one))
        | flags
        for one in best_intervals(regions)
    ]
    return {
        name: np.stack([np.broadcast_to(part[name], len(regions)) for part in parts], 1).ravel()
        for name in parts[0]
    }


def csv_lines(regions: RegionArrays) -> Iterator[str]:
    own = {(o.parameter, o.alpha): o for o in best_intervals(regions) if isinstance(o, Interval)}
    table = _reaches(regions)
    marks = regions.get("atypical"), regions.get("flagged"), in_doubt(regions)
    yield _csv([_HEADINGS])
    for i in range(len(regions)):
        lines = []
        for one in table:
            both = one.pieces(i)
            ends = [
                end for p in both for end in (p.ravel()[[0, -1]].tolist() if len(p) else ["", ""])
            ]
            listed = [" ".join(map(str, pieces.tolist())) for pieces in both]
            flags = [int(flag[i]) for flag in (one.draws_only, *marks)]
            names = [_as_text(one.parameter), one.alpha, one.kind, _as_text(one.target)]
            added = _own_cells(own.get((one.parameter, one.alpha)), i)
            lines.append((i, *names, *ends, *listed, *flags, *added))
        yield _csv(lines)


def _homes(regions: RegionArrays) -> dict[str, Target]:
    homes: dict[str, Target] = {}
    for target in regions.settings.targets:
        for label in target.labels:
            if label not in homes or len(target.labels) == 1:
                homes[label] = target
    return homes


def _reaches(regions: RegionArrays) -> list[Reach]:
    homes = _homes(regions)
    labels = [label for label in regions.names if label in homes]
    alphas = regions.settings.alphas
    return [_reach(regions, label, homes[label], alpha) for alpha in alphas for label in labels]


def _reach(regions: RegionArrays, label: str, target: Target, alpha: float) -> Reach:
    def get(name: str) -> Array:
        return regions.get(name, target.name, alpha)

    kind: Kind = "marginal" if len(target.labels) == 1 else "shadow"
    if not regions.has("extent"):
        calibrated = raw = np.empty((len(regions), 0, 2))
    elif kind == "marginal":
        calibrated, raw = get("intervals"), get("raw_intervals")
    else:
        j = [target.labels.index(label)]
        calibrated, raw = get("extent")[:, j], get("raw_extent")[:, j]
    empty = get("log_volume") == -np.inf
    return Reach(label, alpha, kind, target.name, calibrated, raw, get("draws_only"), empty)


def _own_columns(one: Interval) -> dict[str, Array | str]:
    columns: dict[str, Array | str] = {"kind": "interval", "median": one.median}
    columns["low"], columns["high"] = one.interval.T
    columns["raw_median"] = one.raw_median
    columns["raw_low"], columns["raw_high"] = one.raw_interval.T
    columns["low_error"], columns["high_error"] = one.error.T
    columns |= {"noise": one.noise, "separate_modes": one.separate_modes}
    return columns if one.covered is None else columns | {"covered": one.covered}


def _reach_columns(one: Reach) -> dict[str, Array | str]:
    """The outer ends."""
    columns: dict[str, Array | str] = {"kind": one.kind}
    for prefix, pieces in (("", one.calibrated), ("raw_", one.raw)):
        columns[f"{prefix}low"] = np.fmin.reduce(pieces[..., 0], axis=1, initial=np.nan)
        columns[f"{prefix}high"] = np.fmax.reduce(pieces[..., 1], axis=1, initial=np.nan)
    return columns | {"empty": one.empty, "draws_only": one.draws_only}


def _own_cells(one: Interval | None, i: int) -> list[float | str]:
    if one is None:
        return [""] * 6
    values = one.median[i], *one.interval[i], one.raw_median[i], *one.raw_interval[i]
    return ["" if np.isnan(value) else float(value) for value in values]


def _csv(lines: list[tuple[object, ...]]) -> str:
    csv.writer(text := io.StringIO()).writerows(lines)
    return text.getvalue()


def _as_text(name: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if risky else name
