"""Signs, in scored rows, that they are not independent simulations from the prior."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cp4sbi_cli.arrays import Array

_REPEATED_SHARE = 0.02
_ATOMS, _FEW_VALUES = 3, 20
_TOGETHER = 10  # a prior's own dependence makes rows agree a few times as often
_FEWEST_ROWS, _STANDARD_ERRORS, _EXCESS_VARIANCE = 30, 4.0, 0.15
_SMALL_PART, _WHOLE = 0.25, 0.9  # of the prior's range


def first_of_each(values: Array) -> Array:
    """(N, …) → the increasing numbers of the rows that repeat no earlier one."""
    return np.sort(np.unique(values, axis=0, return_index=True)[1])


def repeats_theta(theta: Array, drawn: Array) -> bool:
    """Whether (N, k) θ repeat more than independent draws from a prior would.

    `drawn` is (k,): whether the posterior draws a parameter's very values, as a discrete one does.
    """
    distinct = len(first_of_each(theta))
    if len(theta) - distinct < max(_REPEATED_SHARE * len(theta), 2) or drawn.all():
        return False
    theta = theta[:, ~drawn]
    return distinct == 1 or _repeat_together(theta) or not all(map(_by_chance, theta.T))


def _repeat_together(theta: Array) -> bool:
    """Whether whole rows agree far more often than their columns' own repeats explain."""
    # A prior may have a spike at 0 or in a corner.
    theta = theta[~((theta == 0) | (theta == theta.min(0)) | (theta == theta.max(0))).all(axis=1)]
    if len(theta) - len(first_of_each(theta)) < max(_REPEATED_SHARE * len(theta), _TOGETHER):
        return False
    return bool(_agreeing(theta) > _TOGETHER * np.prod([_agreeing(column) for column in theta.T]))


def _agreeing(values: Array) -> float:
    """The share of the pairs of rows that are equal."""
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return float(counts @ (counts - 1) / (len(values) * (len(values) - 1)))


def _by_chance(column: Array) -> bool:
    """Discrete or rounded values fall on neighbouring values about as often as on the same."""
    values, counts = np.unique(column, return_counts=True)
    spikes = 2 * values == np.rint(2 * values)
    if len(values) <= _FEW_VALUES:
        written = np.isclose([float(f"{value:.2g}") for value in values], values, 1e-6, 0)
        if len(values) == 1 or (written | spikes & (np.abs(values) < 2**20)).all():
            return True
        if len(values) == 2:
            return False
    else:
        spikes[[0, -1]] = True
    # The commonest values may be spikes of the prior, if they are round or at its ends.
    commonest = np.argsort(counts)[-_ATOMS:]
    ordinary = np.delete(counts, commonest[spikes[commonest]])
    if (ordinary - 1).sum() < _REPEATED_SHARE * len(column):
        return True
    gaps = np.diff(values)
    step = sliding_window_view(np.pad(gaps, 10, "edge"), 21).min(axis=1)
    neighbours = (counts[1:] * counts[:-1])[gaps < 1.5 * step].sum()
    return bool(neighbours > 0.4 * (ordinary * (ordinary - 1)).sum())


def narrow_proposal(
    theta: Array, mean: Array, spread: Array, draws: int, bounds: Array, names: Sequence[str]
) -> str | None:
    """What shows that (N, k) θ come from a part of the prior, given their draws' means and sds.

    Over the prior, Var θ = Var E[θ | x] + E Var(θ | x). So θ varies more than the posterior's
    mean does, however wrong the posterior's width is.
    """
    if len(theta) < _FEWEST_ROWS:
        return None
    variance, of_mean = _squares(theta), _squares(mean) - spread**2 / draws
    span = np.diff(np.quantile(theta, [0.005, 0.995], axis=0), axis=0)[0] / np.diff(bounds)[:, 0]
    overshoots = _exceeds(of_mean, variance) & (span < _WHOLE)
    small = np.isfinite(bounds).all(axis=1) & (span < _SMALL_PART)
    cramped = small & _exceeds(of_mean + spread**2, variance)
    if overshoots.any():
        return f"{names[int(overshoots.argmax())]} varies less than the posterior's mean of it does"
    if cramped.any():
        j = int(cramped.argmax())
        return f"{names[j]} fills {span[j]:.0%} of its prior's range, less than the draws do"
    return None


def _squares(values: Array) -> Array:
    return (values - values.mean(axis=0)) ** 2


def _exceeds(first: Array, second: Array) -> Array:
    """(k,) whether the mean of `first` is clearly and materially the larger. Wild rows give no."""
    gap = first - second
    error = gap.std(axis=0) / np.sqrt(len(gap))
    return gap.mean(axis=0) - _STANDARD_ERRORS * error > _EXCESS_VARIANCE * second.mean(axis=0)
