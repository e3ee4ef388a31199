"""Gaussian kernels on draws, for T targets at once: the steps that `adaptive` repeats.

One target's step is too small for NumPy, whose calls would cost more than their arithmetic. So
every target has room for K kernels, and a kernel that it does not use has no mass.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, are_whole
from cp4sbi_cli.scores.whitening import column_scales

MOST_KERNELS = 64
# A gap parts modes if it is twice as wide as this many gaps on either side, together.
_NEIGHBOURS = 8
# The share of their draws that two kernels have in common across a cut, and how many
# variances apart they then are.
_SEAM, _SEAM_SQUARES = 0.025, 12.0


@dataclass(frozen=True)
class Draws:
    lifted: Array  # (T, k + 1, n) whitened, above a row of ones
    novelty: Array  # (T, n, 1) one over the number of times that a draw is repeated
    floor: Array  # (T, k, k) the least covariance of a kernel
    axes: Array  # (T, k, k) each row gives one parameter from whitened coordinates

    @classmethod
    def of(cls, columns: Array, mean: Array, matrix: Array) -> tuple["Draws", Array]:
        """From (T, k, n) draws and their whitening; and (T, n) the groups that wide gaps part."""
        count, k, n = columns.shape
        lifted, novelty = np.ones((count, k + 1, n)), np.ones((count, n))
        np.matmul(matrix.swapaxes(1, 2), columns - mean[:, :, None], out=lifted[:, :k])
        ordered, groups = np.sort(columns, axis=2), np.zeros((count, n), int)
        # Collinear columns keep a width just above rounding error.
        least = 1e-14 * (ordered[..., -1] - ordered[..., 0]) ** 2
        tied = (ordered[..., 1:] == ordered[..., :-1]).any(axis=(1, 2))
        for t in np.flatnonzero(tied | _wide_gaps(ordered).any(axis=(1, 2))):
            groups[t] = _groups(columns[t], map(np.unique, ordered[t]))
            if not tied[t]:
                continue
            variances, on_lattice = _lattice(ordered[t])
            least[t] += variances
            keys = (columns[t].T * (matrix[t] @ np.sqrt(np.arange(k) + math.pi))).sum(axis=1)
            _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
            # Repeats on a lattice are evidence; elsewhere they are a sampler that stood still.
            if not on_lattice:
                novelty[t] = 1 / counts[which]
            elif len(counts) <= MOST_KERNELS:
                groups[t] = which
        floor = (matrix.swapaxes(1, 2) * least[:, None]) @ matrix
        return cls(lifted, novelty[..., None], floor, np.linalg.inv(matrix).swapaxes(1, 2)), groups

    def take(self, targets: Array) -> "Draws":
        if targets.all():
            return self
        return Draws(*(a[targets] for a in (self.lifted, self.novelty, self.floor, self.axes)))

    @functools.cached_property
    def products(self) -> Array:
        """(T, (k + 1)², n) Every kernel's moments and log-density are linear in these."""
        count, _, n = self.lifted.shape
        return (self.lifted[:, :, None] * self.lifted[:, None]).reshape(count, -1, n)


@dataclass(frozen=True)
class Kernels:
    masses: Array  # (T, K)
    means: Array  # (T, K, k)
    covariances: Array  # (T, K, k, k)
    sizes: Array  # (T, K) how many distinct draws each rests on
    maps: Array  # (T, K, k, k + 1) from lifted points to each kernel's standard normal ones
    log_peaks: Array  # (T, K)

    @classmethod
    def of(cls, moments: Array, sizes: Array, floor: Array) -> "Kernels":
        """From each kernel's (T, K, k + 1, k + 1) weighted sums of the lifted draws' products."""
        k, masses = floor.shape[-1], moments[..., -1, -1]
        used = masses > 0.5
        moments = moments / np.where(used, masses, np.inf)[..., None, None]
        means, sizes = moments[..., :k, k], sizes * used
        covariances = moments[..., :k, :k] - means[..., None] * means[..., None, :] + floor[:, None]
        # A few draws show no shape, so they borrow that of the best-known kernel.
        borrowed = np.exp(-2 * sizes / (k + 1)) * (used.sum(axis=1, keepdims=True) > 1)
        known = covariances[np.arange(len(sizes)), sizes.argmax(axis=1), None]
        covariances += borrowed[..., None, None] * known
        return cls.shaped(masses * used, means, covariances, sizes)

    @classmethod
    def shaped(cls, masses: Array, means: Array, covariances: Array, sizes: Array) -> "Kernels":
        used = masses > 0
        variances, axes = np.ones(means.shape), np.zeros(covariances.shape)
        variances[used], axes[used] = np.linalg.eigh(covariances[used])
        spreads = np.sqrt(np.maximum(variances, 1e-14))
        whiteners = axes.swapaxes(2, 3) / spreads[..., None]
        maps = np.concatenate([whiteners, -whiteners @ means[..., None]], axis=3)
        weights = masses / masses.sum(axis=1, keepdims=True)
        log_peaks = np.log(weights, out=np.full(used.shape, -1e300), where=used)
        return cls(masses, means, covariances, sizes, maps, log_peaks - np.log(spreads).sum(axis=2))

    @property
    def counts(self) -> Array:
        """(T,) of the kernels in use."""
        return np.count_nonzero(self.masses, axis=1)

    def take(self, targets: Array) -> "Kernels":
        return Kernels(*(array[targets] for array in vars(self).values()))

    def blended(self, shares: Array) -> "Kernels":
        """Each widened towards those that it shares draws with, so that no dip is left at a cut."""
        masses = shares.sum(axis=2)
        apart = self.means[:, None] - self.means[:, :, None]
        squares = np.square(apart @ self.maps[..., :-1].swapaxes(2, 3)).sum(axis=3)
        # A narrow kernel at a hard edge must stay narrow beside wide ones.
        most = _SEAM / np.maximum(squares / _SEAM_SQUARES, 1)
        overlaps = np.minimum(shares @ shares.swapaxes(1, 2) / masses[..., None], most)
        covariances = self.covariances + (apart.swapaxes(2, 3) * overlaps[:, :, None]) @ apart
        return Kernels.shaped(masses * (self.masses > 0), self.means, covariances, self.sizes)


def refit(draws: Draws, shares: Array) -> tuple[Kernels, Array, Array]:
    """Kernels from (T, K, n) shares of the draws; their new shares; (T,) the mean log-density."""
    (count, most, n), side = shares.shape, draws.lifted.shape[1]
    # A single kernel has all of every draw, and its moments give its fit.
    left, right = (draws.lifted,) * 2 if most == 1 else (shares, draws.products)
    moments = (left @ right.swapaxes(1, 2)).reshape(count, most, side, side)
    kernels = Kernels.of(moments, (shares @ draws.novelty)[..., 0], draws.floor)
    forms = -0.5 * kernels.maps.swapaxes(2, 3) @ kernels.maps
    forms[..., -1, -1] += kernels.log_peaks
    if most == 1:
        return kernels, shares, (forms * moments).sum(axis=(1, 2, 3)) / n
    terms = forms.reshape(count, most, -1) @ draws.products
    return kernels, terms, normalise(terms).mean(axis=1)


def normalise(terms: Array) -> Array:
    """Turn (…, K, n) log-terms into shares of their sum, in place. Gives the sums' logs, (…, n)."""
    top = terms.max(axis=-2, keepdims=True)
    terms -= top
    # The floor keeps exp, and float32 later, off the slow subnormal path.
    np.exp(np.maximum(terms, -50.0, out=terms), out=terms)
    sums = terms.sum(axis=-2, keepdims=True)
    terms *= 1 / sums
    return (top + np.log(sums))[..., 0, :]


def _wide_gaps(ordered: Array) -> Array:
    """Which gaps part modes, after each of ordered[…, _NEIGHBOURS : −_NEIGHBOURS − 1]."""
    m = _NEIGHBOURS
    gaps = ordered[..., m + 1 : -m] - ordered[..., m : -m - 1]
    gaps *= 1.5
    return gaps > ordered[..., 2 * m + 1 :] - ordered[..., : -2 * m - 1]


def _groups(columns: Array, values: Iterable[Array]) -> Array:
    """(n,) labels, from (k, n) draws and each column's distinct values in order."""
    labels = np.zeros(columns.shape[1], int)
    for column, ordered in zip(columns, values, strict=True):
        if (wide := _wide_gaps(ordered)).any():
            own = np.searchsorted(ordered[_NEIGHBOURS : -_NEIGHBOURS - 1][wide], column)
            finer = np.unique(own + labels * len(column), return_inverse=True)[1]
            labels = finer if finer.max() < MOST_KERNELS else labels
    return labels


def _lattice(ordered: Array) -> tuple[Array, bool]:
    """Of (k, n) sorted draws that tie: (k,) the least variances, and whether all are discrete."""
    gaps = np.diff(ordered)
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    even = (gaps > 1.5 * steps[:, None]).sum(axis=1) <= (gaps > 0).sum(axis=1) / 2
    whole = are_whole(ordered, axis=1)
    steps[whole & (steps < np.inf)] = 1.0
    hair = column_scales(ordered.T)[0] ** 2
    # A kernel on one value of a discrete column is as high as that value's probability.
    return np.where(steps < np.inf, steps**2 / (2 * math.pi), hair), bool((even | whole).all())
