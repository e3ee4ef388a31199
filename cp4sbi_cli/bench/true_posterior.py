"""A task's true posterior from its likelihood: draws, and the volume of its highest-density region.

Both come by importance sampling in coordinates z that make the prior a standard normal. The
proposal is a mixture, led from the prior to the posterior by tempering. It only
decides the cost: the weights correct whatever it gets wrong, and show when they cannot.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import TaskPrior, Uniform, normal_log_density
from cp4sbi_cli.bench.proposal import Proposal, resample
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.regions.mixture import effective_size

# Points to a round of tempering. Each is tried if the one before has failed.
_SEARCHES = (1_000, 4_000, 16_000)
_MOST_ROUNDS, _FEWEST_POINTS = 40, 100
# A round raises the power until its points are worth this share of their number, or of their worth.
_EFFECTIVE_SHARE, _KEPT_SHARE = 0.15, 0.6
# Draws are as good as independent if no point's weight asks for two of them.
_FEWEST_DRAWS, _REPEATED_SHARE = 1_000, 0.005
# Points to a draw: the fewest, and the most before each refit of the proposal.
_FEWEST_PER_DRAW, _POINTS_PER_DRAW = 3, (4, 12, 25, 50, 100)
_DRAWS_AT_ONCE = 5_000
# The prior has 1e-15 of its mass beyond this z, where equations grow stiff and boxes round.
_REACH = 8.0
# A known θ whose log-density is this far above a hundred draws' lies in a mode that they missed.
_MISSED = 10.0
_VOLUME_POINTS = 8_000


@dataclass(frozen=True)
class _Points:
    z: Array  # (n, d)
    log_likelihood: Array  # (n,)
    log_ratio: Array  # (n,) of the prior to the proposal

    def weights(self, power: float = 1.0) -> Array:
        """(n,) for prior × likelihood^power. They sum to 1."""
        logs = self.log_ratio + power * self.log_likelihood
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    def repeats(self, n: int) -> float:
        """The share of n draws from them that would repeat another."""
        return float(np.maximum(self.weights() - 1 / n, 0).sum())

    def joined(self, other: "_Points") -> "_Points":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Points(*map(np.concatenate, pairs))


class _Unsettled(Exception):
    """One search has failed."""


@dataclass(frozen=True)
class TruePosterior:
    """p(θ | x) for one x (k,)."""

    task: Task
    x: Array

    def draws(self, count: int, rng: np.random.Generator, witness: Array | None = None) -> Array:
        """(count, d) in random order.

        `witness` is the θ (d,) that gave x. It takes no part in the search, but exposes one that
        has missed a mode. Without it, the search is the most thorough from the start.
        """
        for size in _SEARCHES[-1 if witness is None else 0 :]:
            try:
                theta = self._resample(self._temper(size, rng), max(count, _FEWEST_DRAWS), rng)
            except _Unsettled as failure:
                cause = str(failure)
                continue
            if witness is None or not self._has_missed(witness, theta):
                theta = theta[:count]
                theta[:, self.task.mirrored] *= rng.choice(
                    [-1, 1], (count, len(self.task.mirrored))
                )
                return theta
            cause = "it misses the θ that gave this x"
        shown = np.array2string(self.x, precision=4, threshold=10, max_line_width=200)
        raise InputError(
            f"The sampler of {self.task.name} has not converged at x = {shown}: {cause}. "
            "Choose an x that the prior and the simulator can give."
        )

    def log_density(self, theta: Array) -> Array:
        """(n, d) within the prior → (n,), up to a constant."""
        return self.task.prior.log_density(theta) + self._log_likelihood(theta)

    def log_volume(self, draws: Array, alpha: float, rng: np.random.Generator) -> float:
        """Of the smallest region that holds 1 − α of the posterior, given (K, d) of its draws."""
        theta = draws.astype(float)
        level = np.quantile(self.log_density(theta), alpha)
        theta[:, self.task.mirrored] = np.abs(theta[:, self.task.mirrored])
        z = self._prior.to_normal(theta).clip(-_REACH, _REACH)
        points = self._propose(Proposal.fit(z, np.ones(len(z)), rng), _VOLUME_POINTS, rng)
        theta = self._prior.from_normal(points.z)
        inside = self.task.prior.log_density(theta) + points.log_likelihood >= level
        logs = (points.log_ratio - self._prior.log_density(theta))[inside]
        copies = 2 ** len(self.task.mirrored)
        return float(np.logaddexp.reduce(logs)) + math.log(copies / _VOLUME_POINTS)

    @cached_property
    def _prior(self) -> TaskPrior:
        """The task's, folded onto the positive side of its mirrored parameters."""
        prior = self.task.prior
        if not self.task.mirrored:
            return prior
        assert isinstance(prior, Uniform)
        low = prior.low.copy()
        low[list(self.task.mirrored)] = 0
        return Uniform(low, prior.high)

    def _log_likelihood(self, theta: Array) -> Array:
        assert self.task.log_likelihood is not None
        return self.task.log_likelihood(theta, self.x.astype(float))

    def _has_missed(self, witness: Array, theta: Array) -> bool:
        logs = self.log_density(np.vstack([witness, theta[:_FEWEST_POINTS]]))
        return bool(logs[0] > logs[1:].max() + _MISSED)

    def _propose(self, proposal: Proposal, n: int, rng: np.random.Generator) -> _Points:
        """Those of n points that have any weight."""
        z = proposal.sample(n, rng)
        z = z[(np.abs(z) < _REACH).all(axis=1)]
        return self._weighed(z, normal_log_density(z, 1.0) - proposal.log_density(z))

    def _weighed(self, z: Array, log_ratio: Array) -> _Points:
        logs = self._log_likelihood(self._prior.from_normal(z))
        if (possible := np.isfinite(logs)).sum() < _FEWEST_POINTS:
            raise _Unsettled("its likelihood is zero")
        return _Points(z[possible], logs[possible], log_ratio[possible])

    def _temper(self, size: int, rng: np.random.Generator) -> Proposal:
        """A proposal for the posterior, by way of prior × likelihood^power for rising powers."""
        z = rng.standard_normal((size, len(self.task.names)))
        points, power = self._weighed(z, np.zeros(size)), 0.0
        for _ in range(_MOST_ROUNDS):
            worth, wanted = effective_size(points.weights(power)), _EFFECTIVE_SHARE * size
            # A funnel takes further rounds at full power, in which the proposal works its way down.
            settled = power == 1 and worth >= wanted
            power = _next_power(points, power, min(wanted, _KEPT_SHARE * worth))
            proposal = Proposal.fit(points.z, points.weights(power), rng)
            if settled:
                break
            points = self._propose(proposal, size, rng)
        if power < 1:
            raise _Unsettled("it does not reach the posterior")
        return proposal

    def _resample(self, proposal: Proposal, count: int, rng: np.random.Generator) -> Array:
        """(count, d) draws, a few thousand at a time."""
        n, parts = min(count, _DRAWS_AT_ONCE), []
        for _ in range(math.ceil(count / n)):
            points, proposal = self._enough(proposal, n, rng)
            parts.append(points.z[resample(points.weights(), n, rng)])
        z = np.concatenate(parts)
        if (np.abs(z) > _REACH - 1).any(axis=1).mean() > 0.01:
            raise _Unsettled("its posterior lies in the far tail of the prior")
        return self._prior.from_normal(z[:count])

    def _enough(
        self, proposal: Proposal, n: int, rng: np.random.Generator
    ) -> tuple[_Points, Proposal]:
        """Points from which n draws can be taken with hardly a repeat, and their proposal."""
        for most in _POINTS_PER_DRAW:
            points = self._propose(proposal, _FEWEST_PER_DRAW * n, rng)
            while (repeats := points.repeats(n)) > _REPEATED_SHARE and len(points.z) < most * n:
                points = points.joined(self._propose(proposal, len(points.z) // 2, rng))
            if repeats <= _REPEATED_SHARE:
                return points, proposal
            proposal = Proposal.fit(points.z, points.weights(), rng)
        raise _Unsettled("a few points keep most of the weight")


def _next_power(points: _Points, power: float, effective: float) -> float:
    """The highest power, from this one to 1, at which the points are worth `effective` draws."""
    low, high = max(power, 1e-300), 1.0
    if effective_size(points.weights(high)) >= effective:
        return high
    for _ in range(14):
        middle = math.sqrt(low) * math.sqrt(high)
        enough = effective_size(points.weights(middle)) >= effective
        low, high = (middle, high) if enough else (low, middle)
    return low
