"""A proposal of known density: the posterior's draws, fitted and widened."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.repairs.mixture import Mixture, gaussian_of, log_sum
from cp4sbi_cli.rounds.warp import warps_of

# (n, d) → (n,) the prior's log-density: −inf outside it, and constant if only its support is known.
LogPrior: TypeAlias = Callable[[Array], Array]

# Several widths, since the true posterior's is not known. They grow with the dimension: a row's
# x is as far from its θ in every direction, and that noise adds up in the weights.
_WIDTHS = (1.0, 1.5, 2.25, 3.4)
_DEGREES = 30.0
_PARTS, _TRIES, _GAIN_PER_DOUBLING = (2, 4, 8), 3, 0.7
_WHOLE_SHARE = 0.15  # for the one part that spans all the modes
_BORROWED = 0.35
_LARGEST_SHIFT = 1.5  # in the part's standard deviations
_BATCH_VALUES, _MOST_VALUES, _FEWEST_ATTEMPTS = 500_000, 200_000_000, 100_000


def draw_proposal(
    draws: Array, log_prior: LogPrior, bounds: Array, n: int, widen: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(n, d) θ inside the prior, and their (n,) log-densities. `bounds` is the prior's (d, 2)."""
    warps = warps_of(draws, bounds, log_prior)

    def unwarped(points: Array) -> tuple[Array, Array]:
        theta, log_stretch = points.copy(), np.zeros(len(points))
        for j, warp in warps.items():
            theta[:, j] = warp.back(points[:, j])
            with np.errstate(invalid="ignore", divide="ignore"):
                log_stretch += warp.log_stretch(points[:, j])
        return theta, log_stretch

    def warped_prior(points: Array) -> Array:
        (theta, log_stretch), values = unwarped(points), np.full(len(points), -np.inf)
        if (real := np.isfinite(theta).all(axis=1)).any():
            values[real] = log_prior(theta[real]) + log_stretch[real]
        return values

    warped = np.vstack([bounds.T, draws])
    for j, warp in warps.items():
        warped[:, j] = warp.forward(warped[:, j])
    span = np.abs(warped[1] - warped[0])
    points, log_prob = _drawn(warped[2:], warped_prior, span, n, widen, rng)
    theta, log_stretch = unwarped(points)
    return theta, log_prob - log_stretch


def _drawn(
    draws: Array, log_prior: LogPrior, span: Array, n: int, widen: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    centre, scale = draws.mean(axis=0), draws.std(axis=0)

    def standard_prior(points: Array) -> Array:
        return log_prior(centre + scale * points.T)

    fitted = _fitted(((draws - centre) / scale).T, rng)
    widths = widen * math.sqrt(1 + len(centre) / 2) * np.array(_WIDTHS)
    mixture = _widened(fitted, widths, standard_prior, span / scale, rng)
    points, acceptance = _inside(mixture, standard_prior, n, rng)
    log_prob = np.concatenate([*map(mixture.log_prob, np.array_split(points, n // 4096 + 1, 1))])
    return centre + scale * points.T, log_prob - math.log(acceptance) - np.log(scale).sum()


def _fitted(points: Array, rng: np.random.Generator) -> Mixture:
    """Gaussians, one for each mode or arm. More are used only where they save much volume."""
    (dim, n), whole = points.shape, gaussian_of(points)

    def merit(mixture: Mixture) -> float:
        parts = len(mixture.weights)
        price = parts * (dim + 1) * (dim + 2) / 2 / n + _GAIN_PER_DOUBLING * math.log2(parts)
        return float(mixture.log_prob(points).mean()) - price

    tried = [_split(points, size, rng) for size in _PARTS * _TRIES if n >= 10 * size * dim]
    if (best := max([whole, *tried], key=merit)) is whole:
        return whole
    # A small mode needs rows too: the posterior may have its mass wrong.
    shares = np.sqrt(best.weights) / np.sqrt(best.weights).sum()
    # Nearby observations move an arm sideways too, so each part borrows the others' shapes.
    own = best.factors @ best.factors.transpose(0, 2, 1)
    factors = np.linalg.cholesky(
        (1 - _BORROWED) * own + _BORROWED * np.tensordot(best.weights, own, 1)
    )
    return Mixture(
        np.r_[(1 - _WHOLE_SHARE) * shares, _WHOLE_SHARE],
        np.concatenate([best.means, whole.means]),
        np.concatenate([factors, whole.factors]),
        whole.degrees,
    )


def _split(points: Array, size: int, rng: np.random.Generator) -> Mixture:
    whole = gaussian_of(points)
    means = points.T[rng.choice(points.shape[1], size, replace=False)]
    # Narrow at first, so that each part takes the points nearest to it.
    factors = np.tile(0.1 * np.eye(len(points)), (size, 1, 1))
    mixture = Mixture(np.full(size, 1 / size), means, factors, whole.degrees)
    for _ in range(20):
        terms = mixture.terms(points)
        mixture = mixture.refitted(points, np.exp(terms - log_sum(terms)), len(points) + 1.0)
    return mixture


def _widened(
    fitted: Mixture, widths: Array, log_prior: LogPrior, span: Array, rng: np.random.Generator
) -> Mixture:
    """Only what the data add to the prior is widened, so no part gets much wider than the prior."""
    means, factors = [], []
    for mean, factor in zip(fitted.means, fitted.factors, strict=True):
        slope, curvature = _local_form(log_prior, mean, factor, rng)
        # Along these axes the part has variance 1, and the prior this share of its precision.
        shares, axes = np.linalg.eigh(factor.T * (curvature + (2 / span) ** 2) @ factor)
        axes, shares = factor @ axes, shares.clip(0, 1)
        for width in widths:
            variances = 1 / (shares + (1 - shares) / width**2)
            shift = (1 - 1 / width**2) * variances * (slope @ axes)
            means.append(mean + axes @ shift.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))
            factors.append(np.linalg.cholesky(axes * variances @ axes.T))
    weights = np.repeat(fitted.weights, len(widths)) / len(widths)
    return Mixture(weights, np.array(means), np.array(factors), _DEGREES)


def _local_form(
    log_prior: LogPrior, mean: Array, factor: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(d,) and (d,): the slope of the log-prior around a part, and how sharply it bends down."""
    dim, sd = len(mean), np.linalg.norm(factor, axis=1)
    z = rng.standard_normal((dim, 200 * dim))
    values = log_prior(mean[:, None] + sd[:, None] * z)
    z, values = z[:, np.isfinite(values)], values[np.isfinite(values)]
    if len(values) < 4 * dim:
        return np.zeros(dim), np.zeros(dim)
    fit = np.linalg.lstsq(np.vstack([z, -(z**2) / 2, np.ones_like(z[:1])]).T, values, rcond=None)[0]
    return fit[:dim] / sd, np.maximum(fit[dim:-1], 0) / sd**2


def _inside(
    mixture: Mixture, log_prior: LogPrior, n: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """(d, n) points inside the prior, in random order, and the share of the attempts that are."""
    dim = mixture.means.shape[1]
    kept, accepted, attempts, size = [], 0, 0, min(_BATCH_VALUES // dim, _FEWEST_ATTEMPTS)
    while accepted < n or attempts < _FEWEST_ATTEMPTS:
        if attempts * dim > _MOST_VALUES and attempts > 100 * accepted:
            raise InputError(
                f"Only {accepted:,} of {attempts:,} proposed θ fell inside the prior. A posterior "
                "that fills so much of it gains nothing: calibrate on simulations from the prior."
            )
        points = mixture.sample(size, rng)
        kept.append(points[:, np.isfinite(log_prior(points))])
        accepted, attempts = accepted + kept[-1].shape[1], attempts + size
    return np.hstack(kept)[:, rng.choice(accepted, n, replace=False)], accepted / attempts
