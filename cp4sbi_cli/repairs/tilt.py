"""The reshaped posterior, q^a (likelihood · prior)^b, and how one row's draws are made from it.

Adaptive importance sampling proposes from q and from a mixture, which a network starts near the
answer. The weighted points give the normalising constant and are resampled; copies are then moved
by a Metropolis step. Calibrators rely on every constant here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.repairs.density import Density
from cp4sbi_cli.repairs.mixture import Mixture, log_sum
from cp4sbi_cli.repairs.network import Network
from cp4sbi_cli.repairs.prior import LearnedPrior
from cp4sbi_cli.repairs.warps import Warps

_FIRST_BATCH, _ROUNDS = 300, 5
_MOST_ROUNDS = 12  # for a row that still has too few effective points
_GOAL = 0.6  # effective points per draw
_EFFICIENT = 0.6  # effective points per point, from which a proposal is left as it is
_FEWEST_DRAWS = 400  # a smaller request is treated as this many, for the constant's sake
# With fewer effective points than this, a row is not reshaped.
FEWEST_EFFECTIVE = 40
_PROPOSAL_DEGREES, _LEAST_SHARE = 10.0, 0.06
_STEP = 0.6  # of a component's width, over √d


@dataclass(frozen=True)
class Shape:
    """All is of warped θ."""

    prior: LearnedPrior
    likelihood: Network  # of x's features, given θ
    guide: Network  # of θ, given the features: roughly likelihood · prior
    a: float
    b: float


@dataclass(frozen=True)
class Proposal:
    mixture: Mixture
    share: float  # of the points that come from q instead


@dataclass(frozen=True)
class Batch:
    """Those of `size` proposed points that lie in the support. Densities are of warped θ."""

    size: int
    points: Array  # (d, n)
    theta: Array  # (d, n)
    log_q: Array  # (n,)
    log_joint: Array  # (n,) likelihood · prior
    log_target: Array
    terms: Array  # (K + 1, n) of the proposal's log-density, q's being last
    log_proposal: Array
    weights: Array  # (n,) summing to 1
    log_total: float  # its estimate of the normalising constant

    @property
    def effective(self) -> float:
        return 1 / float(self.weights @ self.weights) if len(self.weights) else 0.0


@dataclass(frozen=True)
class Tilt:
    """One row's unnormalised density."""

    shape: Shape
    warps: Warps
    features: Array  # (p, 1)
    q: Density
    contains: Callable[[Array], Array]  # (n, d) → (n,) the prior's support

    def first_proposal(self) -> Proposal:
        mixture = self.shape.guide.given(self.features)
        share = float(np.clip(self.shape.a / (self.shape.a + self.shape.b), 0.1, 0.8))
        return Proposal(replace(mixture, degrees=min(mixture.degrees, _PROPOSAL_DEGREES)), share)

    def log_prob(self, theta: Array) -> Array:
        """(n, d) → (n,) in the units of θ."""
        with np.errstate(all="ignore"):
            jacobian = self.warps.log_jacobian(theta.T)
            log_prob = self._target(self.warps(theta.T), self.q.log_prob(theta) - jacobian)[1]
            log_prob += jacobian
        return np.where(np.isfinite(log_prob), log_prob, -np.inf)

    def batch(self, proposal: Proposal, size: int, rng: np.random.Generator) -> Batch:
        from_q = round(proposal.share * size)
        own, log_q = self.q.sample(from_q, rng)
        assert log_q is not None
        others = self.warps.inverse(proposal.mixture.sample(size - from_q, rng))
        inside, others = self.contains(own), others.compress(self.contains(others.T), axis=1)
        theta = np.hstack([own.T.compress(inside, axis=1), others])
        log_q = np.concatenate([log_q[inside], self.q.log_prob(others.T) if others.size else []])
        return self.weighed(replace(proposal, share=from_q / size), size, theta, log_q)

    def weighed(self, proposal: Proposal, size: int, theta: Array, log_q: Array) -> Batch:
        """(d, n) θ, with q's log-density at each, as a batch."""
        points, log_q = self.warps(theta), log_q - self.warps.log_jacobian(theta)
        log_joint, log_target = self._target(points, log_q)
        if not (valid := np.isfinite(log_target)).all():
            points, theta, log_q, log_joint, log_target = (
                a.compress(valid, axis=-1) for a in (points, theta, log_q, log_joint, log_target)
            )
        mixed = proposal.mixture.terms(points) + math.log(1 - proposal.share)
        terms = np.vstack([mixed, log_q + math.log(proposal.share)])
        log_proposal = log_sum(terms)
        log_weights = log_target - log_proposal
        total = float(log_sum(log_weights)) if len(log_weights) else -math.inf
        weights, log_total = np.exp(log_weights - total), total - math.log(size)
        return Batch(
            size,
            points,
            theta,
            log_q,
            log_joint,
            log_target,
            terms,
            log_proposal,
            weights,
            log_total,
        )

    def pool(self, proposal: Proposal, n: int, rng: np.random.Generator) -> "Pool":
        """Weighted points that are worth about n draws, if a few rounds can find them."""
        n = max(n, _FEWEST_DRAWS)
        batches, size = [], _FIRST_BATCH
        for done in range(1, _MOST_ROUNDS + 1):
            batches.append(last := self.batch(proposal, size, rng))
            effective = sum(batch.effective for batch in batches)
            if done >= _ROUNDS and not 0 < effective < 2 * FEWEST_EFFECTIVE:
                break
            missing = _GOAL * n - effective
            unseen = n - sum(batch.size for batch in batches)
            if missing <= 0.1 * n and unseen <= 0:
                break
            efficiency = last.effective / size
            if 0 < efficiency < _EFFICIENT:
                proposal = _adapted(proposal, last)
            # While the proposal is poor, small batches improve it at less cost.
            wanted = max(missing / max(min(2 * efficiency + 0.15, 0.85), efficiency), unseen)
            size = round(np.clip(wanted, 200, n if efficiency > 0.15 else 0.4 * n))
        return Pool(self, proposal, [batch for batch in batches if batch.effective])

    def nudged(
        self, mixture: Mixture, points: Array, log_target: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """A Metropolis step: which of the points moved, to what θ, and its log-density there."""
        dim, n = points.shape
        steps = replace(mixture, means=0 * mixture.means).sample(n, rng)
        theta = self.warps.inverse(points + _STEP / math.sqrt(dim) * steps[:, rng.permutation(n)])
        tried = np.flatnonzero(self.contains(theta.T))
        theta = theta[:, tried]
        log_prob = self.log_prob(theta.T) if len(tried) else np.zeros(0)
        rise = log_prob - self.warps.log_jacobian(theta) - log_target[tried]
        taken = rise > -rng.standard_exponential(len(tried))
        return tried[taken], theta[:, taken], log_prob[taken]

    def _target(self, points: Array, log_q: Array) -> tuple[Array, Array]:
        shape = self.shape
        log_joint = shape.likelihood.log_prob(points, self.features) + shape.prior.log_prob(points)
        return log_joint, shape.a * log_q + shape.b * log_joint


@dataclass(frozen=True)
class Pool:
    """Batches, each counting in proportion to its effective points."""

    tilt: Tilt
    proposal: Proposal  # the latest
    batches: list[Batch]

    @property
    def effective(self) -> float:
        return sum(batch.effective for batch in self.batches)

    @property
    def log_total(self) -> float:
        terms = [batch.log_total + math.log(batch.effective) for batch in self.batches]
        return float(log_sum(np.array(terms))) - math.log(self.effective)

    def draws(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """(n, d) θ in random order, and its unnormalised log-density."""
        edges = np.concatenate([b.weights * b.effective for b in self.batches]).cumsum()
        chosen = np.searchsorted(edges[:-1], (np.arange(n) + rng.random()) * (edges[-1] / n))
        theta = np.hstack([b.theta for b in self.batches]).take(chosen, axis=1)
        log_target = np.concatenate([b.log_target for b in self.batches])[chosen]
        log_prob = log_target + self.tilt.warps.log_jacobian(theta)
        if len(copies := 1 + np.flatnonzero(chosen[1:] == chosen[:-1])):
            points = self.tilt.warps(theta[:, copies])
            moved, *new = self.tilt.nudged(self.proposal.mixture, points, log_target[copies], rng)
            theta[:, copies[moved]], log_prob[copies[moved]] = new
        order = rng.permutation(n)
        return theta.take(order, axis=1).T, log_prob[order]


def _adapted(proposal: Proposal, batch: Batch) -> Proposal:
    """A step of EM towards the batch. A few heavy points are tempered, to keep every mode."""
    dim, weights = len(batch.points), batch.weights
    effective, least = batch.effective, min(10 + 2 * dim, len(weights) / 4)
    for _ in range(12):
        if effective >= least:
            break
        weights = np.maximum(weights, 1e-300) ** 0.7
        weights /= weights.sum()
        effective = 1 / float(weights @ weights)
    explained = np.exp(np.maximum(batch.terms - batch.log_proposal, -60))
    # q takes over the points that it explains, but the mixture follows them too.
    counts = explained[:-1] / explained[:-1].sum(axis=0) * (weights * effective)
    counts *= 1 - 0.5 * explained[-1]
    mixture = proposal.mixture.refitted(batch.points, counts, 2.0 + dim * (dim + 3) / 6)
    share = float(np.clip(explained[-1] @ weights, _LEAST_SHARE, 0.9))
    return Proposal(mixture, share)


@dataclass(frozen=True)
class Reshaped:
    """The normalised density of one row."""

    tilt: Tilt
    proposal: Proposal
    log_total: float

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            pool = self.tilt.pool(self.proposal, n, rng)
            if not pool.batches:
                return np.full((n, len(self.tilt.warps.kinds)), np.nan), np.full(n, np.nan)
            theta, log_prob = pool.draws(n, rng)
        return theta, log_prob - self.log_total

    def log_prob(self, theta: Array) -> Array:
        return self.tilt.log_prob(theta) - self.log_total
