"""Draws from an unnormalised density by tempered sequential Monte Carlo.

Particles from the prior are reweighted, resampled and moved through prior · likelihoodᵝ as β rises
to 1 (Del Moral, Doucet and Jasra 2006). Unlike a few long chains, this calls the network on
large batches, gives separate modes their right weights, and ends after a bounded amount of work.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.protocol import SAMPLER

# From here on every float32 is a whole number, whether or not the parameter is a count.
ALL_WHOLE = 2**23
_FEWEST_PARTICLES = 1000
_MOST_PARTICLES = 4000
_FEWEST_SURVIVORS = 10
_MOST_STAGES = 60
# Of the effective sample size, the share that each rise of β keeps.
_KEPT = 0.5
# Particles move until log-likelihoods correlate this little with those they started from.
_FORGOTTEN = 0.3


class Target(Protocol):
    """A posterior known up to a factor."""

    def from_prior(self, n: int, rng: np.random.Generator) -> Array:
        """(n, d)."""

    def log_terms(self, theta: Array) -> Array:
        """(n, d) → (n, 2) log-prior and log-likelihood; both −inf where there is no density."""


@dataclass
class _Particles:
    theta: Array  # (n, d)
    terms: Array  # (n, 2)
    discrete: Array  # (d,) which columns hold only whole numbers
    jump_share: float = 0.5  # of the proposals, those that come from a fitted normal


def temper(
    target: Target, n: int, rng: np.random.Generator, sampler: int = SAMPLER
) -> tuple[Array, Array]:
    """Draws (n, d) and their unnormalised log-densities (n,); NaN if the target is out of reach."""
    runs = max(-(-n // _MOST_PARTICLES), 1)
    size = max(-(-n // runs), _FEWEST_PARTICLES)
    found = [_run(target, size, rng, sampler) for _ in range(runs)]
    chosen = rng.permutation(runs * size)[:n]
    theta = np.concatenate([particles.theta for particles in found])
    return theta[chosen], np.concatenate([p.terms.sum(axis=1) for p in found])[chosen]


def _run(target: Target, size: int, rng: np.random.Generator, sampler: int) -> _Particles:
    theta = target.from_prior(size, rng)
    discrete = (theta == np.round(theta)).all(axis=0)
    if sampler > 1:
        discrete &= np.median(np.abs(theta), axis=0) < ALL_WHOLE
    particles = _Particles(theta, target.log_terms(theta), discrete)
    reachable = np.isfinite(particles.terms[:, 1]).sum() >= _FEWEST_SURVIVORS
    beta = 0.0
    for _ in range(_MOST_STAGES if reachable else 0):
        likelihood = particles.terms[:, 1] - particles.terms[:, 1].max()
        rise = _rise(likelihood, 1 - beta)
        beta = 1.0 if rise == 1 - beta else beta + rise
        kept = _resample(np.exp(rise * likelihood), rng)
        particles.theta, particles.terms = particles.theta[kept], particles.terms[kept]
        _mix(particles, target, beta, rng)
        if beta == 1:
            break
    # Particles that are mostly copies of a few have lost the target, however finite they look.
    stuck = not particles.discrete.all() and len(np.unique(particles.theta, axis=0)) < size / 2
    if beta < 1 or stuck:
        particles.theta[:], particles.terms[:] = np.nan, np.nan
    return particles


def _rise(likelihood: Array, most: float) -> float:
    """The largest rise of β, to within a tenth, that keeps enough of the effective sample size."""
    finite = likelihood[np.isfinite(likelihood)]

    def allowed(rise: float) -> bool:
        weights = np.exp(rise * finite)
        return bool(weights.sum() ** 2 >= _KEPT * len(finite) * (weights @ weights))

    rise = most
    for factor in (0.01, 0.5, 0.9):
        while not allowed(rise * factor):
            rise *= factor
    return rise if allowed(rise) else 0.9 * rise


def _resample(weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling, which leaves copies side by side."""
    total = np.cumsum(weights)
    marks = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(total / total[-1], marks, side="right")


def _mix(particles: _Particles, target: Target, beta: float, rng: np.random.Generator) -> None:
    """Move particles until they forget where they were, and at the end until copies have parted."""
    n, d = particles.theta.shape
    start, moved = _ranks(particles.terms[:, 1]), np.zeros(n, bool)
    for _ in range((10 + 4 * d) * (3 if beta == 1 else 1)):
        moved |= _sweep(particles, target, beta, rng)
        memory = start @ _ranks(particles.terms[:, 1])
        if memory < _FORGOTTEN and moved.mean() > (0.99 if beta == 1 else 0.75):
            return


def _ranks(values: Array) -> Array:
    """Ranks, centred and of unit length, so that a dot product is their correlation."""
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    ranks -= ranks.mean()
    return ranks / max(float(np.linalg.norm(ranks)), 1.0)


def _sweep(particles: _Particles, target: Target, beta: float, rng: np.random.Generator) -> Array:
    """One Metropolis–Hastings step of every particle. Returns (n,) which of them moved."""
    theta, discrete = particles.theta, particles.discrete
    # Each half learns its proposals from the other, so that none is drawn towards itself.
    first, second = np.array_split(theta, 2)
    halves = ((first, second), (second, first))
    proposed = np.concatenate([_step(own, other, discrete, rng) for own, other in halves])
    jumps, log_ratios = zip(
        *(_jump(own, other, discrete, rng) for own, other in halves), strict=True
    )
    jumping = rng.random(len(theta)) < particles.jump_share * (not discrete.all())
    proposed[jumping] = np.concatenate(jumps)[jumping]
    terms = target.log_terms(proposed)
    log_odds = (terms - particles.terms) @ [1, beta] + jumping * np.concatenate(log_ratios)
    accepted = log_odds > -rng.exponential(size=len(theta))
    theta[accepted], particles.terms[accepted] = proposed[accepted], terms[accepted]
    success = (accepted & jumping).sum() / max(jumping.sum(), 1)
    particles.jump_share = float(np.clip(4 * success, 0.1, 0.8))
    return accepted


def _step(own: Array, other: Array, discrete: Array, rng: np.random.Generator) -> Array:
    """Differential evolution (ter Braak 2006): add a multiple of the gap between two particles.

    Short multiples follow thin ridges. Whole ones hop between modes, and keep integers whole.
    """
    n, d = own.shape
    gap = other[rng.integers(len(other), size=n)] - other[rng.integers(len(other), size=n)]
    whole = rng.random((n, 1)) < (0.4 if discrete.any() else 0.1)
    multiple = np.exp(rng.uniform(np.log(0.05), np.log(2), (n, 1))) / np.sqrt(d)
    return own + gap * np.where(whole, 1, multiple * ~discrete)


def _jump(
    own: Array, other: Array, discrete: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fresh points from a normal fitted to `other`, and log q(own) − log q(fresh)."""
    centre, spread = other.mean(axis=0), other.std(axis=0)
    spread[spread == 0] = 1
    standard = (other - centre) / spread * ~discrete
    variances, axes = np.linalg.eigh(standard.T @ standard / len(other))
    # Directions without spread stay as they are: a prior on a simplex has one.
    live = variances > 1e-10
    lengths, axes = 1.1 * np.sqrt(variances[live]), axes[:, live] * ~discrete[:, None]
    old = (own - centre) / spread @ axes / lengths
    new = rng.standard_normal(old.shape)
    return own + ((new - old) * lengths) @ axes.T * spread, (new**2 - old**2).sum(axis=1) / 2
