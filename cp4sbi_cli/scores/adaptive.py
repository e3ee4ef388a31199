"""−log of a density estimate whose Gaussian kernels are fitted to the draws.

The draws are parted at wide gaps, and then wherever those under a kernel are plainly not Gaussian.
So a Gaussian posterior keeps one smooth kernel, each separate mode gets its own width, and a
crescent gets kernels that follow it. Calibrators rely on every constant here and in `kernels`: to
change one is to make a new bandwidth rule.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.kernels import MOST_KERNELS, Draws, Kernels, normalise, refit
from cp4sbi_cli.scores.protocol import Evidence, ScoreFunction
from cp4sbi_cli.scores.whitening import rounded, whitenings

_FEWEST_DRAWS = 50
_MOST_SPLITS, _STEPS_PER_SPLIT = 7, 2
# The log-likelihood that a parameter must earn; 1 is what fitting noise earns.
_PRICE = 1.5
# After a round that earns less than this per draw, only kernels that seem to hide modes are cut.
_WORTHWHILE, _FLAT = 0.04, 0.35
# Draws with over this kurtosis are split into a core and what lies this many sd out.
_HEAVY, _CORE = 4.0, 1.5
_VALUES_AT_ONCE, _MOST_VALUES = 2**17, 2**23


@dataclass(frozen=True)
class Estimate:
    """Kernel c has the density exp(log_peaks[c] − |maps[c] @ (θ − origin) + offsets[c]|²)."""

    centres: Array  # (K, k)
    origin: Array  # (k, 1)
    maps: Array  # (K, k, k)
    offsets: Array  # (K, k, 1)
    log_peaks: Array  # (K, 1)

    def __call__(self, points: Array) -> Array:
        count, k = self.centres.shape
        if len(points) > (step := max(_VALUES_AT_ONCE // (count * k), 1)):
            return np.concatenate([self(points[i : i + step]) for i in range(0, len(points), step)])
        centred = np.subtract(points.T, self.origin, order="C")
        z = np.dot(self.maps.reshape(-1, k), centred).reshape(count, k, len(points))
        z += self.offsets
        terms = self.log_peaks - np.einsum("ckn,ckn->cn", z, z)
        return rounded(-(terms[0] if count == 1 else normalise(terms)))


def adaptive_kde(evidence: Evidence) -> ScoreFunction:
    return adaptive_kdes([evidence])[0]


def adaptive_kdes(evidence: Sequence[Evidence]) -> list[ScoreFunction]:
    """One for each. Scott's estimate stands in where the draws are too few to show a shape."""
    found: list[ScoreFunction] = []
    for (n, k), run in itertools.groupby(evidence, lambda one: one.draws.shape):
        while alike := list(itertools.islice(run, max(_VALUES_AT_ONCE // (n * k), 1))):
            few = n < _FEWEST_DRAWS
            found += map(Kde, alike) if few else _estimates(np.array([e.draws.T for e in alike]))
    return found


def _estimates(columns: Array) -> list[Estimate]:
    """From the (T, k, n) draws of T targets."""
    _, k, n = columns.shape
    mean, matrix, dim, log_scale = whitenings(columns.swapaxes(1, 2))
    log_unit = log_scale + 0.5 * dim * math.log(2 * math.pi)
    if n > (most := max(_MOST_VALUES // (k + 1) ** 2, 10 * k)):
        # A stride could fall in step with a sampler's walkers.
        columns = columns[..., np.argsort(np.arange(n) * (math.sqrt(5) - 1) / 2 % 1)[:most]]
    draws, groups = Draws.of(columns, mean, matrix)
    found = {}
    for targets, kernels in _best_fits(draws, groups):
        centres = mean[targets, None] + kernels.means @ draws.axes[targets].swapaxes(1, 2)
        halved = math.sqrt(0.5) * kernels.maps
        maps, offsets = halved[..., :k] @ matrix[targets, None].swapaxes(2, 3), halved[..., k:]
        log_peaks = (kernels.log_peaks - log_unit[targets, None])[..., None]
        for i, (t, used) in enumerate(zip(targets, kernels.masses > 0, strict=True)):
            own = i, slice(None) if used.all() else used
            origin = mean[t, :, None]
            found[t] = Estimate(centres[own], origin, maps[own], offsets[own], log_peaks[own])
    return [found[t] for t in range(len(columns))]


def _best_fits(draws: Draws, groups: Array) -> Iterator[tuple[Array, Kernels]]:
    """Split, take a few steps of expectation–maximisation, and keep the fit that pays best.

    Gives the targets that did best in each round, with their kernels.
    """
    count, side, _ = draws.lifted.shape
    price = _PRICE * side * (side + 1) / 2 / draws.novelty.sum(axis=(1, 2))
    shares = (groups[:, None] == np.arange(groups.max() + 1)[:, None]).astype(float)
    kernels, shares, fit = refit(draws, shares)
    merit, gain = fit - price * kernels.counts, np.full(count, np.inf)
    targets, suspects, best = np.arange(count), kernels.masses > 0, np.zeros(count, int)
    rounds = [(targets, kernels, shares)]
    for _ in range(_MOST_SPLITS):
        cut, sides = _cuts(draws, kernels, shares, suspects, flat_only=gain < _WORTHWHILE)
        going = cut.any(axis=1) & (kernels.counts + cut.sum(axis=1) <= MOST_KERNELS)
        if not going.any():
            break
        sides, used = sides[going[cut.nonzero()[0]]], kernels.masses[going] > 0
        targets, draws = targets[going], draws.take(going)
        shares, suspects = _parted(shares[going], used, cut[going], sides)
        for _ in range(_STEPS_PER_SPLIT):
            kernels, shares, fit = refit(draws, shares)
        gain = fit - price[targets] * kernels.counts - merit[targets]
        merit[targets] += np.maximum(gain, 0)
        best[targets[gain > 0]] = len(rounds)
        rounds.append((targets, kernels, shares))
    for number, (targets, kernels, shares) in enumerate(rounds):
        if (won := best[targets] == number).any():
            own = kernels.take(won)
            yield targets[won], own if shares.shape[1] == 1 else own.blended(shares[won])


def _parted(shares: Array, used: Array, cut: Array, sides: Array) -> tuple[Array, Array]:
    """The shares with each cut kernel in two, and (T, ·) which kernels are such halves."""
    ends = used.shape[1] - used[:, ::-1].argmax(axis=1)
    places = ends[:, None] + cut.cumsum(axis=1) - 1
    targets, old = cut.nonzero()
    new, kept = places[cut], ends.max()
    parted = np.zeros((len(shares), places.max() + 1, shares.shape[2]))
    parted[:, :kept] = shares[:, :kept]
    parted[targets, new] = moved = shares[cut] * sides
    parted[targets, old] -= moved
    halves = np.zeros(parted.shape[:2], dtype=bool)
    halves[targets, old] = halves[targets, new] = True
    return parted, halves


def _cuts(
    draws: Draws, kernels: Kernels, shares: Array, suspects: Array, flat_only: Array
) -> tuple[Array, Array]:
    """(T, K) the suspect kernels that fail a test of normality, and (·, n) their draws to part off.

    The directions tried are the parameters and their principal axes. Along each, the misfit sums
    the squared z-values, per draw, of the skewness, the kurtosis and the bend towards the other
    directions.
    """
    count, _, k, side = kernels.maps.shape
    cut = suspects & (kernels.sizes > 2 * k + 4)
    owners = cut.nonzero()[0]
    directions = _directions(draws.axes[owners], kernels.covariances[cut], kernels.maps[cut])
    z = (kernels.maps.reshape(count, -1, side) @ draws.lifted).astype(np.float32)
    z = z.reshape(*cut.shape, k, -1)[cut]
    np.clip(z, -50, 50, out=z)
    along = directions.astype(np.float32) @ z if k > 1 else z
    weights = shares[cut].astype(np.float32)
    weights /= weights.sum(axis=1, keepdims=True)
    squares = along * along
    weighted = squares * weights[:, None]
    variance = (squares @ weights[..., None])[..., 0].astype(np.float64) + 1e-30
    thirds = (weighted @ z.swapaxes(1, 2)) / variance[:, :, None]
    skew = (thirds * directions).sum(axis=2) ** 2 / variance
    kurtosis = np.einsum("cdn,cdn->cd", weighted, squares) / variance**2
    bend = np.maximum(np.square(thirds).sum(axis=2) - skew, 0)
    # Two separate modes take this to 0, which the logarithm shows even in a few draws.
    peakedness = np.maximum(kurtosis - skew - 1, 1e-6) / 2
    # What is narrower than the floor has no shape to fit.
    tested = (variance > 0.25) & ((peakedness < _FLAT) | ~flat_only[owners, None])
    misfit = tested * (bend / 2 + (skew + np.log(peakedness) ** 2) / 6)
    failing = misfit.max(axis=1) > (k + 4 + 5 * math.sqrt(2 * k + 2)) / kernels.sizes[cut]
    worst = failing.nonzero()[0], misfit.argmax(axis=1)[failing]
    outer = squares[worst] > _CORE**2 * variance[worst][:, None]
    cut[cut.nonzero()] = failing
    return cut, np.where(kurtosis[worst][:, None] > _HEAVY, outer, along[worst] > 0)


def _directions(axes: Array, covariances: Array, maps: Array) -> Array:
    """(m, ·, k) unit vectors in each of m kernels' standard coordinates."""
    if axes.shape[1] == 1:
        return np.ones((len(maps), 1, 1))
    own = axes @ covariances @ maps[:, :, :-1].swapaxes(1, 2)
    own /= np.linalg.norm(own, axis=2, keepdims=True)
    return np.concatenate([own, np.linalg.eigh(own.swapaxes(1, 2) @ own)[1].swapaxes(1, 2)], axis=1)
