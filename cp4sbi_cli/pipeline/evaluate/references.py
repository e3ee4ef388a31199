"""The pass over observations whose true posterior is known by its draws."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.methods.cutoffs import cutoffs, raw_cutoffs
from cp4sbi_cli.methods.protocol import Rule
from cp4sbi_cli.metrics.conditional import true_coverage
from cp4sbi_cli.pipeline.rows.scorer import Scorer, join_blocks
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import Scored


@dataclass(frozen=True)
class ReferenceScorer:
    """A block task: the layout of a scores file, and each target's (B, K) `reference_scores`.

    The result depends on no calibrator, so one pass serves all that share the recipe.
    """

    scorer: Scorer

    def __call__(self, block: Block) -> Arrays:
        parts = [self._observation(block, i) for i in range(len(block.row))]
        return {"row": block.row, **join_blocks(parts)}

    def _observation(self, block: Block, i: int) -> Arrays:
        assert block.reference_draws is not None
        recipe, row = self.scorer.recipe, self.scorer.row(block, i)
        theta = self.scorer.parameters(block.reference_draws[i])
        arrays = self.scorer.summarise([row])
        for target in recipe.targets:
            scores = row.targets[target.name].score(target.values(theta, recipe.names))
            arrays[f"{target.group}/reference_scores"] = scores[np.newaxis]
        return arrays


@dataclass(frozen=True)
class References:
    """One target's part of what `ReferenceScorer` returns."""

    rows: Scored
    scores: Array  # (n, K) of each observation's reference draws

    @classmethod
    def of(cls, arrays: Arrays, recipe: Recipe, target: str = "joint") -> "References":
        scores = arrays[f"{recipe.target(target).group}/reference_scores"]
        return cls(Scored.of(arrays, recipe, target), scores)

    def coverage(self, rule: Rule | None, alpha: float) -> Array:
        """(n,) the true posterior's mass in each region; without a rule, in the raw region."""
        limits = raw_cutoffs(self.rows, alpha) if rule is None else cutoffs(rule, self.rows, alpha)
        return true_coverage(self.scores, limits)
