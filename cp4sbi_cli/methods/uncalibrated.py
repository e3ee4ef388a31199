"""The baselines with no guarantee: `self` trusts the posterior, `hdr` reweights its draws."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.draws_cdf import logit, score_at
from cp4sbi_cli.methods.protocol import Fitted, Leaf, Options, State, UnsupportedLevel
from cp4sbi_cli.methods.quantile import rows_needed, supported_rank
from cp4sbi_cli.scores.summaries import Scored

_BINS = 20


@dataclass(frozen=True)
class DrawsRule:
    """Cuts at the weighted (1 − α)-quantile of a row's own draws' scores."""

    weights: Array  # (bins,) of equal-sized bins of draws, from the lowest scores up
    draws: int
    size: int  # the calibration rows behind the weights

    @classmethod
    def raw(cls, draws: int) -> "DrawsRule":
        """The posterior's own region, before any calibration."""
        return cls(np.ones(1), draws, 0)

    @classmethod
    def from_state(cls, state: State) -> "DrawsRule":
        return cls(state[1]["weights"], state[0]["draws"], state[0]["size"])

    def state(self) -> State:
        return {"kind": "draws", "draws": self.draws, "size": self.size}, {"weights": self.weights}

    def cutoffs(self, rows: Scored, alpha: float) -> Array:
        return score_at(rows, logit(self._level(alpha)))

    def leaf_of(self, rows: Scored) -> Array:
        return np.zeros(len(rows), dtype=np.int64)

    def leaves(self, alpha: float) -> list[Leaf]:
        return [Leaf("all x", self.size, None, self._level(alpha), "posterior mass")]

    def _level(self, alpha: float) -> float:
        if self.draws < rows_needed(alpha):
            raise UnsupportedLevel(
                f"α = {alpha:g} needs at least {rows_needed(alpha):,} draws per row to cut at, "
                f"but there are {self.draws:,}. Score with more --draws or use a larger --alpha."
            )
        mass = np.concatenate([[0.0], np.cumsum(self.weights)]) / self.weights.sum()
        upper = int(np.searchsorted(mass, 1 - alpha))
        within = (1 - alpha - mass[upper - 1]) / (mass[upper] - mass[upper - 1])
        return min(float(upper - 1 + within) / len(self.weights), self.draws / (self.draws + 1))


def fit_self(rows: Scored, options: Options) -> Fitted:
    return Fitted(DrawsRule.raw(rows.draws), "none")


def fit_hdr(rows: Scored, options: Options) -> Fitted:
    """Weights each bin of ranks by the share of true θs that fell in it (Chung et al. 2024)."""
    supported_rank(len(rows), options.alpha, None, "the calibration set")
    counts, _ = np.histogram((rows.rank + 0.5) / (rows.draws + 1), bins=_BINS, range=(0, 1))
    return Fitted(DrawsRule(counts.astype(np.float64), rows.draws, len(rows)), "none")
