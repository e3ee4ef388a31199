"""Whether points lie in a region, as far as its stored arrays decide."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.results.region_arrays import RegionArrays
from cp4sbi_cli.scores.recipe import STORED, Recipe
from cp4sbi_cli.scores.targets import Target

# A verdict is 1 for inside, −1 for outside and 0 where nothing is known.
# As shares of their length: how far a search may fall short of an extent's or an interval's end.
_EXTENT_MARGIN, _INTERVAL_MARGIN = 0.25, 1e-7


def as_points(theta: Any, target: Target, recipe: Recipe) -> tuple[Array, bool]:
    """(P, k) in the target's columns, and whether a single point was given."""
    k, d, labels = len(target.labels), len(recipe.names), target.labels
    wanted = (
        f"contains takes finite values of ({', '.join(labels[:20])}), or of all {d} parameters: "
        "one point, a row for each point, or a mapping from their names."
    )
    given = None
    try:
        if isinstance(theta, Mapping) or hasattr(theta, "columns"):
            given = labels if all(label in theta for label in labels) else recipe.names
            theta = np.stack(np.broadcast_arrays(*(_numbers(theta[name]) for name in given)), -1)
        values = _numbers(theta)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(wanted) from error
    if given is None and k == 1 and values.ndim < 2 and (d == 1 or values.size != d):
        values = values[..., None]
    if values.ndim not in (1, 2) or values.shape[-1] not in (k, d) or not np.isfinite(values).all():
        raise InputError(wanted)
    points = np.atleast_2d(values)
    if given is None and k == d and labels != recipe.names:
        raise InputError(
            f"The columns could be ({', '.join(labels[:20])}) or ({', '.join(recipe.names[:20])}). "
            "Pass contains a mapping from their names."
        )
    own = given == labels if given else points.shape[1] == k
    return points if own else target.values(points, recipe.names), values.ndim == 1


def is_blind(target: Target, recipe: Recipe) -> bool:
    """Whether the score is known at the stored points only."""
    return recipe.posterior == STORED and not recipe.reshaped and target.score == "hpd"


def from_arrays(regions: RegionArrays, points: Array, target: Target, alpha: float | None) -> Array:
    """(n, P). A point that the arrays leave open is refused, never guessed."""
    regions.get("cutoff", target.name, alpha)
    verdicts = np.zeros((len(regions), len(points)), dtype=np.int8)
    for i, verdict in enumerate(verdicts):
        one = _Stored(regions.part(slice(i, i + 1)), target, alpha)
        for judge in (one.by_known_points, one.by_intervals, one.by_grid, one.by_extent):
            if (open_ := verdict == 0).any():
                verdict[open_] = judge(points[open_])
        if (open_ := verdict == 0).any():
            remedy = (
                "Stored log-densities give the score at the draws only; score with --score kde."
                if is_blind(target, regions.settings.recipe)
                else "Give it the posterior again: load_regions(file, observations, posterior)."
            )
            raise InputError(
                f"{regions.label} alone does not decide whether point {open_.argmax()} is in the "
                f"region of observation {i}. {remedy}"
            )
    return verdicts > 0


class _Stored:
    """One observation's region. Each method takes (P, k) points to (P,) verdicts, or to 0."""

    def __init__(self, one: RegionArrays, target: Target, alpha: float | None) -> None:
        self._one, self._where = one, (target.name, alpha)

    def by_known_points(self, points: Array) -> Array:
        known = {}
        if (samples := self._get("samples")) is not None:
            known = dict.fromkeys(map(tuple, samples.tolist()), 1)
        if (theta := self._get("theta")) is not None and (held := self._get("covered")) is not None:
            known[tuple(theta.tolist())] = 1 if held else -1
        return np.array([known.get(tuple(point), 0) for point in points.tolist()])

    def by_intervals(self, points: Array) -> Array | int:
        pieces = self._get("intervals")
        if pieces is None or self._get("draws_only"):
            return 0
        low, high = pieces[~np.isnan(pieces[:, 0])].T
        if not len(low):
            return 0
        margin = _INTERVAL_MARGIN * np.nan_to_num(high - low, posinf=0)
        inside = ((points >= low) & (points <= high)).any(axis=1)
        near = ((points >= low - margin) & (points <= high + margin)).any(axis=1)
        return np.where(inside, 1, np.where(near, 0, -1 * self._is_searched))

    def by_grid(self, points: Array) -> Array | int:
        """The interpolated score decides where it is further from the cutoff than it can be off."""
        axes, scores, cutoff = map(self._get, ("grid_axes", "grid_score", "cutoff"))
        if axes is None or scores is None or cutoff is None or axes.shape[1] < 8:
            return 0
        if self._get("grid_coarse") or np.isnan(axes).any():
            return 0
        pairs = list(zip(axes, points.T, strict=True))
        cell = np.array([np.clip(np.searchsorted(a, p) - 1, 0, len(a) - 2) for a, p in pairs])
        share = np.array(
            [(p - a[c]) / np.diff(a)[c] for (a, p), c in zip(pairs, cell, strict=True)]
        )
        value, slack = np.zeros(len(points)), np.zeros(len(points))
        with np.errstate(invalid="ignore"):
            bends = _bends(scores)
            for corner in map(np.array, itertools.product((0, 1), repeat=len(axes))):
                node = tuple(cell + corner[:, None])
                value += np.where(corner[:, None], share, 1 - share).prod(axis=0) * scores[node]
                slack = np.maximum(slack, bends[node])
            verdict = 1 * (value + slack < cutoff) - (value - slack > cutoff)
        # A grid stops a rounding error short of the prior's bounds.
        hair = 1e-6 * np.abs(axes).max(axis=1)
        beyond = ((points < axes[:, 0] - hair) | (points > axes[:, -1] + hair)).any(axis=1)
        beyond &= self._is_searched and not self._get("grid_clipped")
        return np.where(((share >= 0) & (share <= 1)).all(axis=0), verdict, -1 * beyond)

    def by_extent(self, points: Array) -> Array | int:
        if not self._is_searched:
            return 0
        if self._get("log_volume") == -np.inf:
            return -1
        if (extent := self._get("extent")) is None:
            return 0
        low, high = extent.T
        margin = _EXTENT_MARGIN * (high - low)
        return -1 * ((points < low - margin) | (points > high + margin)).any(axis=1)

    @cached_property
    def _is_searched(self) -> bool:
        """Whether nothing suggests that the region has parts beyond those that were found."""
        return not any(map(self._get, ("draws_only", "search_missed", "extent_unknown")))

    def _get(self, name: str) -> Array | None:
        return self._one.get(name, *self._where)[0] if self._one.has(name, *self._where) else None


def _bends(scores: Array) -> Array:
    """At each node, the second differences along all axes: eight times a smooth score's error."""
    total = np.zeros(scores.shape)
    for axis in range(scores.ndim):
        padding = [(j == axis,) * 2 for j in range(scores.ndim)]
        total += np.pad(np.abs(np.diff(scores, 2, axis)), np.array(padding, int), "edge")
    return total


def _numbers(values: Any) -> Array:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, np.float64)
