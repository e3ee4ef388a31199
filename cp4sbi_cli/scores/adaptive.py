"""−log of a density estimate whose Gaussian kernels are fitted to the draws.

The draws are parted at wide gaps, and then wherever those under a kernel are plainly not Gaussian.
So a Gaussian posterior keeps one smooth kernel, each separate mode gets its own width, and a
crescent gets kernels that follow it. Calibrators rely on every constant here: to change one is to
make a new bandwidth rule.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.protocol import Evidence, ScoreFunction
from cp4sbi_cli.scores.whitening import Whitening, column_scales, rounded

_FEWEST_DRAWS = 50
_MOST_SPLITS, _MOST_KERNELS = 7, 64
_STEPS_PER_SPLIT = 2
# The log-likelihood that a parameter must earn; 1 is what fitting noise earns.
_PRICE = 1.5
# After a round that earns less than this per draw, only kernels that seem to hide modes are cut.
_WORTHWHILE, _FLAT = 0.04, 0.35
# A gap parts modes if it is twice as wide as this many gaps on either side, together.
_NEIGHBOURS = 8
# Draws with over this kurtosis are split into a core and what lies this many sd out.
_HEAVY, _CORE = 4.0, 1.5
# The share of their draws that two kernels have in common across a cut, and how many
# variances apart they then are.
_SEAM, _SEAM_SQUARES = 0.025, 12.0
_VALUES_AT_ONCE, _MOST_VALUES = 2**16, 2**23


def adaptive_kde(evidence: Evidence) -> ScoreFunction:
    """Scott's estimate stands in where the draws are too few to show a shape."""
    return AdaptiveKde(evidence) if len(evidence.draws) >= _FEWEST_DRAWS else Kde(evidence)


class AdaptiveKde:
    def __init__(self, evidence: Evidence) -> None:
        self._whitening = Whitening.of(evidence.draws)
        self._kernels = _fit(_Draws.of(evidence.draws, self._whitening))
        dim = self._whitening.dim
        self._log_unit = self._whitening.log_scale + 0.5 * dim * math.log(2 * math.pi)

    @property
    def centres(self) -> Array:
        """(K, k)"""
        return self._whitening.mean + self._kernels.means @ np.linalg.inv(self._whitening.matrix)

    def __call__(self, points: Array) -> Array:
        kernels, logs = self._kernels, np.empty(len(points))
        step = max(_VALUES_AT_ONCE // kernels.means.size, 1)
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            z = kernels.standard(_lifted(points[part], self._whitening))
            terms = kernels.log_peaks[:, None] - 0.5 * np.einsum("ckn,ckn->cn", z, z)
            logs[part] = terms[0] if len(terms) == 1 else _normalise(terms)
        return rounded(self._log_unit - logs)


@dataclass(frozen=True)
class _Draws:
    lifted: Array  # (k + 1, n) whitened, above a row of ones
    novelty: Array  # (n,) one over the number of times that a draw is repeated
    floor: Array  # (k, k) the least covariance of a kernel
    axes: Array  # (k, k) each row gives one parameter from whitened coordinates
    groups: Array  # (K, n) 1 where a draw is in a group; wide gaps part the groups

    @classmethod
    def of(cls, draws: Array, whitening: Whitening) -> "_Draws":
        n, k = draws.shape
        if n > (most := max(_MOST_VALUES // (k + 1) ** 2, 10 * k)):
            # A stride could fall in step with a sampler's walkers.
            draws = draws[np.argsort(np.arange(n) * (math.sqrt(5) - 1) / 2 % 1)[:most]]
        lifted, novelty = _lifted(draws, whitening), np.ones(len(draws))
        ordered = np.sort(draws.T, axis=1)
        gaps = ordered[:, 1:] - ordered[:, :-1]
        # Collinear columns keep a width just above rounding error.
        least = 1e-14 * (ordered[:, -1] - ordered[:, 0]) ** 2
        groups = _groups(draws, ordered if gaps.all() else map(np.unique, ordered))
        if not gaps.all():
            # A kernel on one value of a discrete column is as high as that value's probability.
            steps = np.where(gaps > 0, gaps, np.inf).min(axis=1)
            even = (gaps > 1.5 * steps[:, None]).sum(axis=1) <= (gaps > 0).sum(axis=1) / 2
            # Every large float32 is a whole number.
            whole = ((ordered == np.round(ordered)) & (np.abs(ordered) < 2**20)).all(axis=1)
            steps[whole & (steps < np.inf)] = 1.0
            hair = column_scales(draws)[0] ** 2
            least += np.where(steps < np.inf, steps**2 / (2 * math.pi), hair)
            keys = (draws * (whitening.matrix @ np.sqrt(np.arange(k) + math.pi))).sum(axis=1)
            _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
            # Repeats on a lattice are evidence; elsewhere they are a sampler that stood still.
            if not (even | whole).all():
                novelty = 1 / counts[which]
            elif len(counts) <= _MOST_KERNELS:
                groups = np.eye(len(counts))[:, which]
        floor = (whitening.matrix.T * least) @ whitening.matrix
        return cls(lifted, novelty, floor, np.linalg.inv(whitening.matrix).T, groups)

    @functools.cached_property
    def products(self) -> Array:
        """((k + 1)², n) Every kernel's moments and log-density are linear in these."""
        return (self.lifted[:, None] * self.lifted).reshape(-1, len(self.novelty))


@dataclass(frozen=True)
class _Kernels:
    means: Array  # (K, k)
    covariances: Array  # (K, k, k)
    sizes: Array  # (K,) how many distinct draws each rests on
    maps: Array  # (K, k, k + 1) from lifted points to each kernel's standard normal ones
    log_peaks: Array  # (K,)

    @classmethod
    def of(cls, moments: Array, sizes: Array, floor: Array) -> "_Kernels":
        """From each kernel's (K, k + 1, k + 1) weighted sums of the lifted draws' products."""
        k, masses = len(floor), moments[:, -1, -1]
        moments = moments / masses[:, None, None]
        means = moments[:, :k, k:]
        covariances = moments[:, :k, :k] - means * means.swapaxes(1, 2) + floor
        if sizes.min() < 20 * (k + 1):
            # A few draws show no shape, so they borrow that of the best-known kernel.
            borrowed = np.exp(-2 * sizes / (k + 1)) if len(sizes) > 1 else np.zeros(1)
            covariances += borrowed[:, None, None] * covariances[sizes.argmax()]
        return cls.shaped(masses, means[:, :, 0], covariances, sizes)

    @classmethod
    def shaped(cls, masses: Array, means: Array, covariances: Array, sizes: Array) -> "_Kernels":
        variances, axes = np.linalg.eigh(covariances)
        spreads = np.sqrt(np.maximum(variances, 1e-14))
        whiteners = axes.swapaxes(1, 2) / spreads[:, :, None]
        maps = np.concatenate([whiteners, -whiteners @ means[:, :, None]], axis=2)
        log_peaks = np.log(masses / masses.sum()) - np.log(spreads).sum(axis=1)
        return cls(means, covariances, sizes, maps, log_peaks)

    def standard(self, lifted: Array) -> Array:
        """(K, k, n)"""
        return _each(self.maps, lifted)


def _groups(draws: Array, values: Iterable[Array]) -> Array:
    """(K, n) from (n, k) draws and each column's distinct values in order."""
    m, labels = _NEIGHBOURS, None
    for column, ordered in zip(draws.T, values, strict=True):
        gaps = ordered[m + 1 : -m] - ordered[m : -m - 1]
        wide = 1.5 * gaps > ordered[2 * m + 1 :] - ordered[: -2 * m - 1]
        if wide.any():
            own = np.searchsorted(ordered[m : -m - 1][wide], column)
            joined = own if labels is None else own + labels * len(column)
            finer = np.unique(joined, return_inverse=True)[1]
            labels = finer if finer.max() < _MOST_KERNELS else labels
    return np.ones((1, len(draws))) if labels is None else np.eye(labels.max() + 1)[:, labels]


def _fit(draws: _Draws) -> _Kernels:
    """Split, take a few steps of expectation–maximisation, and keep the fit that pays best."""
    k, size = len(draws.floor), draws.novelty.sum()
    price = _PRICE * (k + 1) * (k + 2) / 2 / size
    shares = draws.groups
    if len(shares) > 1:
        kernels, shares, fit = _step(draws, shares)
    else:
        moments = (draws.lifted @ draws.lifted.T)[None]
        kernels = _Kernels.of(moments, np.array([size]), draws.floor)
        z = kernels.standard(draws.lifted)
        fit = float(kernels.log_peaks[0] - 0.5 * np.vdot(z, z) / shares.size)
    best, merit, gain = (kernels, shares), fit - price * len(shares), math.inf
    suspects = np.arange(len(shares))
    for _ in range(_MOST_SPLITS):
        cut, sides = _cuts(draws, kernels, shares, suspects, flat_only=gain < _WORTHWHILE)
        if not len(cut) or len(shares) + len(cut) > _MOST_KERNELS:
            break
        shares = np.concatenate([shares, shares[cut] * sides])
        shares[cut] *= ~sides
        halves = np.zeros(len(shares), dtype=bool)
        halves[cut] = halves[-len(cut) :] = True
        for _ in range(_STEPS_PER_SPLIT):
            if not (alive := shares.sum(axis=1) > 0.5).all():
                shares, halves = shares[alive], halves[alive]
            kernels, shares, fit = _step(draws, shares)
        gain, suspects = fit - price * len(shares) - merit, np.flatnonzero(halves)
        if gain > 0:
            best, merit = (kernels, shares), merit + gain
    return best[0] if len(best[1]) == 1 else _blended(*best)


def _blended(kernels: _Kernels, shares: Array) -> _Kernels:
    """Each widened towards those that it shares draws with, so that no dip is left at a cut."""
    masses = shares.sum(axis=1)
    apart = kernels.means - kernels.means[:, None]
    squares = np.square(apart @ kernels.maps[:, :, :-1].swapaxes(1, 2)).sum(axis=2)
    # A narrow kernel at a hard edge must stay narrow beside wide ones.
    most = _SEAM / np.maximum(squares / _SEAM_SQUARES, 1)
    overlaps = np.minimum(shares @ shares.T / masses[:, None], most)
    covariances = kernels.covariances + (apart.swapaxes(1, 2) * overlaps[:, None]) @ apart
    return _Kernels.shaped(masses, kernels.means, covariances, kernels.sizes)


def _step(draws: _Draws, shares: Array) -> tuple[_Kernels, Array, float]:
    """Kernels from their (K, n) shares of the draws, their new shares, and the mean log-density."""
    side = len(draws.lifted)
    moments = (shares @ draws.products.T).reshape(-1, side, side)
    kernels = _Kernels.of(moments, shares @ draws.novelty, draws.floor)
    forms = -0.5 * kernels.maps.swapaxes(1, 2) @ kernels.maps
    forms[:, -1, -1] += kernels.log_peaks
    terms = forms.reshape(len(forms), -1) @ draws.products
    return kernels, terms, float(_normalise(terms).mean())


def _cuts(
    draws: _Draws, kernels: _Kernels, shares: Array, suspects: Array, flat_only: bool
) -> tuple[Array, Array]:
    """The (m,) suspect kernels that fail a test of normality, and the (m, n) draws to part off.

    The directions tried are the parameters and their principal axes. Along each, the misfit sums
    the squared z-values, per draw, of the skewness, the kurtosis and the bend towards the other
    directions.
    """
    k = len(draws.floor)
    suspects = suspects[kernels.sizes[suspects] > 2 * k + 4]
    if not len(suspects):
        return suspects, np.empty(0)
    maps = kernels.maps[suspects]
    directions = _directions(draws.axes, kernels.covariances[suspects], maps)
    z = np.clip(_each(maps, draws.lifted).astype(np.float32), -50, 50)
    along = directions.astype(np.float32) @ z if k > 1 else z
    weights = shares[suspects].astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    squares = along * along
    weighted = squares * weights[:, None]
    variance = weighted.sum(axis=2).astype(np.float64) + 1e-30
    thirds = (weighted @ z.swapaxes(1, 2)) / variance[:, :, None]
    skew = (thirds * directions).sum(axis=2) ** 2 / variance
    kurtosis = np.einsum("cdn,cdn->cd", weighted, squares) / variance**2
    bend = np.maximum(np.square(thirds).sum(axis=2) - skew, 0)
    # Two separate modes take this to 0, which the logarithm shows even in a few draws.
    peakedness = np.maximum(kurtosis - skew - 1, 1e-6) / 2
    # What is narrower than the floor has no shape to fit.
    tested = (variance > 0.25) & (peakedness < (_FLAT if flat_only else np.inf))
    misfit = tested * (bend / 2 + (skew + np.log(peakedness) ** 2) / 6)
    chance = (k + 4 + 5 * math.sqrt(2 * k + 2)) / kernels.sizes[suspects]
    failing = np.flatnonzero(misfit.max(axis=1) > chance)
    worst = failing, misfit.argmax(axis=1)[failing]
    outer = squares[worst] > _CORE**2 * variance[worst][:, None]
    return suspects[failing], np.where(kurtosis[worst][:, None] > _HEAVY, outer, along[worst] > 0)


def _directions(axes: Array, covariances: Array, maps: Array) -> Array:
    """(K, ·, k) unit vectors in each kernel's standard coordinates."""
    if len(axes) == 1:
        return np.ones((len(maps), 1, 1))
    own = axes @ covariances @ maps[:, :, :-1].swapaxes(1, 2)
    own /= np.linalg.norm(own, axis=2, keepdims=True)
    return np.concatenate([own, np.linalg.eigh(own.swapaxes(1, 2) @ own)[1].swapaxes(1, 2)], axis=1)


def _each(maps: Array, lifted: Array) -> Array:
    """maps @ lifted, as one matrix product."""
    return (maps.reshape(-1, len(lifted)) @ lifted).reshape(*maps.shape[:2], -1)


def _lifted(points: Array, whitening: Whitening) -> Array:
    lifted = np.ones((len(whitening.mean) + 1, len(points)))
    lifted[:-1] = whitening.matrix.T @ (np.ascontiguousarray(points.T) - whitening.mean[:, None])
    return lifted


def _normalise(terms: Array) -> Array:
    """Turn (K, n) log-terms into shares of their sum, in place. Gives the (n,) logs of the sums."""
    top = terms.max(axis=0)
    terms -= top
    # The floor keeps exp, and float32 later, off the slow subnormal path.
    np.exp(np.maximum(terms, -50.0, out=terms), out=terms)
    sums = terms.sum(axis=0)
    terms /= sums
    return top + np.log(sums)
