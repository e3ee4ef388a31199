"""What rows' draws say of their intervals: the ends' noise, and separate modes."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.parameters.correction import frame_of
from cp4sbi_cli.parameters.marginals import Marginals, quantiles_of
from cp4sbi_cli.parameters.rule import ParameterRule

# A row's draws are divided into parts in a few of so many random ways.
_PARTS, _DIVISIONS, _CHOICES = 4, 3, 64
# Modes are separate where the density between them falls below this share of the lower peak.
_VALLEY = 1 / 3
# The calibrated marginal is looked at in this many steps to a stretch.
_STEPS = 5


def parts_of(rows: Marginals, ordered: Array, rngs: Sequence[np.random.Generator]) -> Marginals:
    """Each row as each part of its sorted draws, (N, k, S), would give it."""
    n, k, count = ordered.shape
    ranks = _ranks_in_parts(count)[[rng.integers(_CHOICES) for rng in rngs]]
    quantiles = ordered[np.arange(n)[:, None, None, None], np.arange(k)[:, None], ranks[:, :, None]]
    copies = rows.take(np.repeat(np.arange(n), _DIVISIONS * _PARTS))
    return replace(copies, quantiles=np.concatenate(quantiles), draws=count // _PARTS)


def end_noise(rule: ParameterRule, parts: Marginals, alpha: float, simultaneous: bool) -> Array:
    """(N, k) the sd of an end from seed to seed, by its scatter over `parts_of` the rows."""
    ends = rule.intervals(parts, alpha, simultaneous)
    ends = np.where(np.isfinite(ends), ends, 0).reshape(-1, _DIVISIONS, _PARTS, *ends.shape[1:])
    return np.sqrt(ends.var(axis=2, ddof=1).mean(axis=3).mean(axis=1) / _PARTS)


def separate_modes(rule: ParameterRule, rows: Marginals, ordered: Array) -> Array:
    """(N, k) whether the sorted draws, (N, k, S), have them, before calibration or after."""
    _, k, count = ordered.shape
    size, frame = max(count // 25, 30), frame_of(rows, rule.correction)
    stride = size // (2 * _STEPS)
    before = _has_valley(ordered[..., size::stride] - ordered[..., :-size:stride])
    steps = np.arange(count * _STEPS // size + 1)
    levels = np.tile((steps + 0.5) / len(steps), (k, 1))
    moved = np.sort(rule.transport.values(frame, rule.bounds, ordered, levels))
    # A narrowed marginal rests on fewer of the draws, so it is judged by longer stretches.
    ends = steps + np.rint(_STEPS / frame.scale.clip(0.2, 1)).astype(int)[..., None]
    widths = np.take_along_axis(moved, ends.clip(max=steps[-1]), axis=2) - moved
    return (before | _has_valley(widths * (ends < len(steps)))) & ~rule.whole


@functools.cache
def _ranks_in_parts(count: int) -> Array:
    """(_CHOICES, _DIVISIONS · _PARTS, Q) the places of the parts' quantiles among all draws."""
    rng, size = np.random.default_rng(0), count // _PARTS
    divisions = (rng.permutation(count)[: size * _PARTS] for _ in range(_CHOICES))
    ranks = np.array([quantiles_of(np.sort(one.reshape(_PARTS, size))) for one in divisions])
    return np.hstack([np.roll(ranks, shift, axis=0) for shift in range(_DIVISIONS)])


def _has_valley(widths: Array) -> Array:
    """Whether one of (…, m) stretches of as many draws is far wider than one on each side of it."""
    # Tied draws, from a chain that stuck or a discrete parameter, make no peak.
    peaks = np.where(widths > 0, widths, np.inf)
    left = np.minimum.accumulate(peaks, axis=-1)
    right = np.minimum.accumulate(peaks[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray((_VALLEY * widths > np.maximum(left, right)).any(axis=-1))
