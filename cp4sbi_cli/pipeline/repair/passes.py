"""The passes over rows that learning needs. Each pickles, and is a task for `run_blocks`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.pipeline.rows.scorer import Scorer
from cp4sbi_cli.posteriors.repaired import Repaired, Repairing, Unrepaired
from cp4sbi_cli.repairs.correction import Correction, Sketch
from cp4sbi_cli.repairs.features import pooled
from cp4sbi_cli.scores.adaptive import adaptive_kde
from cp4sbi_cli.scores.protocol import Evidence

_POINTS = 400  # that a true θ is set against
_DRAWS = 2  # of a reshaped row, of which only the density is wanted
_SLIGHT = 0.005  # of its mass, which a posterior may lose to the prior unnoticed
_RANKED = 0.15  # of a row's draws, kept out of their density estimate


@dataclass(frozen=True)
class RowPass:
    scorer: Scorer  # of the unrepaired posterior

    def __call__(self, block: Block) -> Arrays:
        assert block.theta is not None
        results = []
        for i, theta in enumerate(self.scorer.parameters(block.theta)):
            try:
                with np.errstate(all="ignore"):
                    results.append(self.one(self.scorer.unrepaired(block, i), theta))
            except InputError as error:
                raise InputError(f"Row {block.row[i]}: {error}") from error
        return {name: np.array([result[name] for result in results]) for name in results[0]}

    def one(self, row: Unrepaired, theta: Array) -> Arrays:
        raise NotImplementedError


@dataclass(frozen=True)
class Sketching(RowPass):
    """Each row's θ and x, and the mean and covariance of its draws."""

    columns: Array
    pilot: int

    def one(self, row: Unrepaired, theta: Array) -> Arrays:
        drawn, k = row.draws(self.pilot), len(self.columns)
        sketch = Sketch(np.full(k, np.nan), np.eye(k))
        if not drawn.flagged:
            sketch = Sketch.of(drawn.theta[:, self.columns])
        x = pooled(row.x[None])[:, 0]
        return {"theta": theta[self.columns], "x": x, "mean": sketch.mean, "factor": sketch.factor}


@dataclass(frozen=True)
class Weighing(RowPass):
    """What `exponents` needs of each row: the densities at its true θ and at proposed points."""

    correction: Correction

    def one(self, row: Unrepaired, theta: Array) -> Arrays:
        table = np.zeros((3, 1 + _POINTS))
        table[2] = np.inf
        if (tilt := Repairing.of(self.correction, row).tilt) is not None:
            proposal = tilt.first_proposal()
            truth = tilt.weighed(proposal, 1, theta[:, None], tilt.q.log_prob(theta[None]))
            if truth.effective:
                both = truth, tilt.batch(proposal, _POINTS, row.rng)
                found = np.hstack([[b.log_q, b.log_joint, b.log_proposal] for b in both])
                table[:, : found.shape[1]] = found
        return dict(zip(("log_q", "log_joint", "log_proposal"), table, strict=True))


@dataclass(frozen=True)
class Judging(RowPass):
    """The true θ's log-density before any correction, and after each of several.

    Without a density of its own, the posterior is judged by the estimate that `kde` would use.
    """

    corrections: tuple[Correction, ...]

    def __call__(self, block: Block) -> Arrays:
        arrays = super().__call__(block)
        if block.theta_log_prob is not None and self.scorer.recipe.targets[0].score == "hpd":
            arrays["before"] = block.theta_log_prob - arrays["log_acceptance"]
        return arrays

    def one(self, row: Unrepaired, theta: Array) -> Arrays:
        first, truth = self.corrections[0], theta[None]
        result = {
            "before": np.array(np.nan),
            "after": np.full(len(self.corrections), np.nan),
            "log_acceptance": np.array(0.0),
            "reshaped": np.array(False),
            "ranks": np.full(2, np.nan),
        }
        pilot = row.draws(first.pilot)
        drawn = pilot if first.dense else row.draws(self.scorer.recipe.all_draws)
        if pilot.flagged or drawn.flagged:
            return result
        ranked, log_prob = _density(first, row, drawn.theta)
        # Each density is cut to the prior, and scaled up by what these draws show it to lose.
        uncut = drawn.theta
        if first.dense and drawn.log_acceptance < -_SLIGHT:
            uncut = row.moved(None).sample(_POINTS, row.rng)[0]
        result["before"] = log_prob(truth)[0] - _log_share(row.contains(uncut))
        result["log_acceptance"] = np.array(drawn.log_acceptance)
        for index, correction in enumerate(self.corrections):
            repairing = Repairing(correction, row, pilot)
            if correction.shape is not None:
                repaired, draws = repairing(_DRAWS)
                if isinstance(repaired, Repaired) and not draws.flagged:
                    points = np.vstack([truth, ranked])
                    new = repaired.log_prob(points) - draws.log_acceptance
                    result["after"][index], result["reshaped"] = new[0], np.array(repaired.reshaped)
                    if len(ranked):
                        result["ranks"] = np.array([_rank(new), _rank(new - log_prob(points))])
            elif (move := repairing.move) is not None:
                lost = move.log_det + _log_share(row.contains(move(uncut)))
                result["after"][index] = log_prob(move.back(truth))[0] - lost
        return result


def _density(
    correction: Correction, row: Unrepaired, draws: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The row's log-density; if that is an estimate, also some draws that it has not seen."""
    if correction.dense:
        return draws[:0], row.moved(None).log_prob
    columns, ranked = correction.frame.columns, math.ceil(_RANKED * len(draws))
    estimate = adaptive_kde(Evidence(row.x, draws[ranked:, columns]))
    return draws[:ranked], lambda points: -estimate(points[:, columns])


def _log_share(inside: Array) -> float:
    return math.log(max(int(inside.sum()), 1) / len(inside))


def _rank(values: Array) -> float:
    """Of the first among all, in (0, 1)."""
    return float(((values < values[0]).sum() + (values == values[0]).sum() / 2) / len(values))
