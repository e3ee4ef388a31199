"""Fitting the parts of a correction to simulations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.repairs.correction import Frame
from cp4sbi_cli.repairs.features import Features
from cp4sbi_cli.repairs.network import Network
from cp4sbi_cli.repairs.prior import LearnedPrior
from cp4sbi_cli.repairs.tilt import Shape
from cp4sbi_cli.repairs.training import Pairs, train

# The most steps of training, and the outputs of each network.
MOVER_STEPS, LIKELIHOOD_STEPS, GUIDE_STEPS = 500, 3000, 1200
_MOVER_SIZE, _LIKELIHOOD_SIZE, _GUIDE_SIZE = 70, 100, 170
_EMULATED_ROWS, _EMULATED_HELD_OUT = 60_000, 1_000
_FIRST_EXPONENTS = 0.3, 0.7
# A learned likelihood can be high far from any simulation; the posterior's factor holds it down.
_LEAST_A = 0.05
# In nats: how much a posterior is taken to be flattered by the rows that trained it.
_FLATTERY, _FLATTERY_PER_GAIN, _MOST_FLATTERY = 0.1, 0.1, 0.5

Advance = Callable[[int], None]
Exponents = tuple[float, float]


@dataclass(frozen=True)
class Lessons:
    """The rows as the networks see them. The first `held_out` of them fit no weight."""

    frame: Frame
    features: Features
    theta: Array  # (k, n) warped
    described: Array  # (p, n) x's features
    blur: Array  # (p, n)
    moments: Array  # (2k, n)
    errors: Array  # (k, n) the true θ, whitened by its row's draws
    held_out: int

    @classmethod
    def of(
        cls, columns: Array, theta: Array, x: Array, means: Array, factors: Array, held_out: int
    ) -> "Lessons":
        """From (n, k) θ, (n, ·) pooled x, and the draws' means and Cholesky factors."""
        frame = Frame.fit(columns, theta.T, means, factors)
        warped, moments = frame.warps(theta.T), frame.moments(means, factors)
        features, described = Features.fit(x.T, warped, moments)
        errors = np.linalg.solve(factors, (theta - means)[:, :, None])[:, :, 0].T
        low, high = np.quantile(errors, [0.02, 0.98], axis=1, keepdims=True)
        errors = errors.clip(2 * low - high, 2 * high - low)
        return cls(
            frame, features, warped, described, features.blur(x.T), moments, errors, held_out
        )

    def movers(self, rng: np.random.Generator, advance: Advance) -> list[Network]:
        """Laws of the errors, simplest first: constant, linear in the row's features, and free."""
        pairs, held_out = self._split(np.vstack([self.described, self.moments]), self.errors)
        linear = Network.linear(pairs.inputs, pairs.outputs, penalty=10)
        untrained = linear.deepened(_MOVER_SIZE, rng, mixed=False)
        free = train(untrained, pairs, held_out, MOVER_STEPS, rng, advance)
        return [Network.linear(pairs.inputs[:0], pairs.outputs), linear, free]

    def shape(self, rng: np.random.Generator, advance: Advance) -> Shape:
        """With exponents that are yet to be fitted."""
        prior = LearnedPrior.fit(self.theta[:, self.held_out :], rng)
        pairs, held_out = self._split(self.theta, self.described, self.blur)
        likelihood = _fitted(pairs, held_out, _LIKELIHOOD_SIZE, LIKELIHOOD_STEPS, rng, advance)
        # The likelihood emulates the simulator, so the guide need not be short of rows.
        theta = prior.sample(_EMULATED_ROWS, rng)
        low, high = (f(self.described, axis=1, keepdims=True) for f in (np.min, np.max))
        emulated = likelihood.sample(theta, rng).clip(low - 1, high + 1)
        pairs, held_out = Pairs(emulated, theta).split(_EMULATED_HELD_OUT)
        guide = _fitted(pairs, held_out, _GUIDE_SIZE, GUIDE_STEPS, rng, advance)
        return Shape(prior, likelihood, guide, *_FIRST_EXPONENTS)

    def _split(
        self, inputs: Array, outputs: Array, blur: Array | None = None
    ) -> tuple[Pairs, Pairs]:
        return Pairs(inputs, outputs, blur).split(self.held_out)


def _fitted(
    pairs: Pairs, held_out: Pairs, size: int, steps: int, rng: np.random.Generator, advance: Advance
) -> Network:
    """A linear regression, unless a network does better."""
    held_out = held_out.blurred(rng)
    linear = Network.linear(pairs.inputs, pairs.blurred(rng).outputs)
    free = train(linear.deepened(size, rng), pairs, held_out, steps, rng, advance)
    return max(linear, free, key=held_out.fit_of)


def exponents(log_q: Array, log_joint: Array, log_proposal: Array) -> list[Exponents]:
    """Values of (a, b) that give the true θ a large share of the weight in its row.

    The second pair gives the most. But rows that trained q overrate it, by an amount that they
    cannot show, so the first pair is the best once a has a price.

    Each array is (rows, points), with the true θ first. `log_proposal` is +inf for padding.
    """
    from scipy.optimize import minimize

    terms = np.stack([log_q - log_q[:, :1], log_joint - log_joint[:, :1]])
    offsets = log_proposal[:, :1] - log_proposal

    def loss(powers: Array, price: float = 0.0) -> tuple[float, Array]:
        logits = np.tensordot(powers, terms, 1) + offsets
        top = logits.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(logits - top, -60))
        totals = weights.sum(axis=1, keepdims=True)
        # Softened where it is large, so that a few wild rows do not flatten all the others.
        surprise = top + np.log(totals)
        excess = np.maximum(surprise - np.log(logits.shape[1]) - 5, 0)
        slope = np.einsum("ijk,jk->i", terms, weights / (totals * (1 + excess)))
        value = (surprise - excess + np.log1p(excess)).mean() + price * powers[0]
        return float(value), slope / len(logits) + [price, 0]

    options = {"jac": True, "bounds": [(_LEAST_A, 1.5), (0.0, 1.5)], "method": "L-BFGS-B"}
    best = minimize(loss, _FIRST_EXPONENTS, **options)
    gain = loss(np.array([1.0, 0.0]))[0] - best.fun
    price = min(_FLATTERY + _FLATTERY_PER_GAIN * gain, _MOST_FLATTERY)
    wary = minimize(loss, best.x, (price,), **options)
    return [(float(fit.x[0]), float(fit.x[1])) for fit in (wary, best)]
