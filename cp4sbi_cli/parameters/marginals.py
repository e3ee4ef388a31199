"""What a scored row keeps of each parameter's draws."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.parameters.normal import normal_score
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import Scored
from cp4sbi_cli.scores.targets import JOINT

GROUP = "parameters"

_LOWER = np.array([0.005, 0.025, 0.05, 0.1, 0.16, 0.25, 0.37])
LEVELS = np.concatenate([_LOWER, [0.5], 1 - _LOWER[::-1]])


@dataclass(frozen=True)
class Marginals:
    """N rows of the joint target's k columns. For a flagged row, the quantiles are NaN."""

    quantiles: Array  # (N, k, Q) order statistics of the draws, at LEVELS
    rank: Array  # (N, k) the draws below the true value
    ties: Array  # (N, k) those equal to it
    theta: Array  # (N, k); NaN where it is unknown
    features: Array  # (N, p) x, or its embedding
    flagged: Array  # (N,)
    draws: int

    @classmethod
    def of(cls, arrays: Arrays, recipe: Recipe) -> "Marginals":
        """From arrays in the layout of a scores file."""
        own, joint = unnest(GROUP, arrays), Scored.of(arrays, recipe, JOINT)
        theta, draws = arrays[f"{recipe.target(JOINT).group}/theta"], recipe.all_draws
        if own["quantiles"].shape != (*theta.shape, len(LEVELS)):
            raise ValueError(f"/{GROUP}/quantiles has the wrong shape")
        return cls(
            own["quantiles"], own["rank"], own["ties"], theta, joint.features, joint.flagged, draws
        )

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, rows: Array | slice) -> "Marginals":
        """Some of the rows, by index, mask or slice."""
        names = (f.name for f in fields(self) if f.name != "draws")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def levels(self, rng: np.random.Generator) -> Array:
        """(N, k) the posterior's mass below the true value: uniform if the posterior is right."""
        return (self.rank + (self.ties + 1) * rng.random(self.rank.shape)) / (self.draws + 1)

    def raw_covered(self, alpha: float) -> Array | None:
        """(N, k) whether the posterior's own interval holds θ; None with too few draws for α."""
        if self.draws < rows_needed(alpha / 2):
            return None
        low, high = order_statistics(self.draws, np.array([alpha / 2, 1 - alpha / 2]))
        return ((self.rank + self.ties > low) & (self.rank <= high)) | self.flagged[:, None]

    def raw_lengths(self, alpha: float) -> Array:
        """(N, k) of those intervals; NaN for a level past the draws, or the kept quantiles."""
        if self.draws < rows_needed(alpha / 2):
            return np.full(self.theta.shape, np.nan)
        z, grid = normal_score(np.array(1 - alpha / 2)), normal_score(LEVELS)
        weights = [np.interp(z, grid, unit, right=np.nan) for unit in np.eye(len(grid))]
        return (self.quantiles - self.quantiles[..., ::-1]) @ weights


def order_statistics(draws: int, levels: Array) -> Array:
    """Which of the sorted draws, from 0, stand for these levels."""
    return np.clip(np.rint(levels * (draws + 1)).astype(int), 1, draws) - 1


def quantiles_of(ordered: Array, levels: Array = LEVELS) -> Array:
    """(…, S) sorted draws → (…, Q)."""
    return ordered[..., order_statistics(ordered.shape[-1], levels)]


def summarise_marginals(draws: Sequence[Array | None], theta: Array) -> Arrays:
    """The stored columns, from each row's (S, k) draws and the (B, k) true values."""
    quantiles = np.full((*theta.shape, len(LEVELS)), np.nan)
    rank, ties = np.zeros((2, *theta.shape), np.int32)
    if drawn := [i for i, own in enumerate(draws) if own is not None]:
        ordered = np.array([own.T for own in draws if own is not None], order="C")
        ordered.sort(axis=2)
        quantiles[drawn] = quantiles_of(ordered)
        for counts, past in ((rank, np.greater_equal), (ties, np.greater)):
            beyond = past(ordered, theta[drawn, :, None])
            # argmax gives 0 where there is no such draw, which stands for an unknown θ.
            found = beyond[..., -1] | np.isnan(theta[drawn])
            counts[drawn] = np.where(found, beyond.argmax(axis=2), ordered.shape[2])
    return {"quantiles": quantiles, "rank": rank, "ties": ties - rank}
