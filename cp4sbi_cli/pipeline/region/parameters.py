"""From observations to the per-parameter arrays of a regions file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.errors import log
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.parameters.marginals import GROUP, Marginals, quantiles_of
from cp4sbi_cli.parameters.observed import BINS, Observed
from cp4sbi_cli.parameters.rule import ParameterRule
from cp4sbi_cli.pipeline.rows.scorer import Row, Scorer, join_blocks
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.scores.targets import JOINT


@dataclass(frozen=True)
class ParameterTask:
    scorer: Scorer
    rule: ParameterRule
    alphas: tuple[float, ...]
    simultaneous: bool
    draws: int
    figures: bool  # keep each marginal's density

    @classmethod
    def of(
        cls,
        calibrator: Calibrator,
        scorer: Scorer,
        alphas: Sequence[float],
        simultaneous: bool,
        draws: int | None,
        figures: bool,
    ) -> "ParameterTask | None":
        """None for a calibrator that has no intervals."""
        asked = "--calibrated-draws" if draws else "--simultaneous" if simultaneous else None
        if (rule := calibrator.parameters_for(asked)) is None:
            return None
        _check_draws(draws or 0, len(rule.names), scorer)
        for alpha in alphas:
            calibrator.warn_of_too_few(alpha, simultaneous)
        return cls(scorer, rule, tuple(alphas), simultaneous, draws or 0, figures)

    def __call__(self, rows: list[Row], summary: Arrays) -> Arrays:
        # Row by row, so that the last bits do not depend on how the rows are divided.
        table = Marginals.of(summary, self.scorer.recipe)
        each = (self._row(row, table.take(slice(i, i + 1))) for i, row in enumerate(rows))
        return nest(GROUP, join_blocks([{k: a[None] for k, a in one.items()} for one in each]))

    def _row(self, row: Row, table: Marginals) -> Arrays:
        recipe, k, seen = self.scorer.recipe, len(self.rule.names), None
        if not row.drawn.flagged:
            draws = recipe.target(JOINT).values(row.drawn.theta, recipe.names)
            rng, before = row_rng(recipe.seed, row.x, "parameters"), None
            if row.raw and len(given := row.raw.row.drawn.theta):
                before = recipe.target(JOINT).values(given, recipe.names)
            seen = Observed(self.rule, table, draws, rng, before)
        arrays = {
            "median": self.rule.medians(table)[0],
            "raw_median": _raw(seen, k, [0.5])[:, 0],
            "separate_modes": seen.separate_modes() if seen else np.zeros(k, bool),
        }
        for alpha in self.alphas:
            level = self._level(table, seen, alpha)
            arrays |= level if alpha == self.alphas[0] else nest(f"alpha={alpha!r}", level)
        if self.figures:
            unknown = (np.full((k, size), np.nan) for size in (BINS + 1, BINS, BINS))
            names = ("edges", "density", "raw_density")
            arrays |= dict(zip(names, seen.densities() if seen else unknown, strict=True))
        if self.draws:
            arrays["draws"] = self._draws(row, seen) if seen else np.full((self.draws, k), np.nan)
        return arrays

    def _level(self, table: Marginals, seen: Observed | None, alpha: float) -> Arrays:
        k, theta = len(self.rule.names), table.theta[0]
        interval = self.rule.intervals(table, alpha, self.simultaneous)[0]
        enough = table.draws >= rows_needed(alpha / 2)
        arrays = {
            "interval": interval,
            "raw_interval": _raw(seen if enough else None, k, [alpha / 2, 1 - alpha / 2]),
            "noise": seen.noise(alpha, self.simultaneous) if seen else np.zeros(k),
            "error": self.rule.errors(table, alpha, self.simultaneous)[0],
        }
        if not np.isnan(theta).all():
            arrays["covered"] = (interval[:, 0] <= theta) & (theta <= interval[:, 1])
        return arrays

    def _draws(self, row: Row, seen: Observed) -> Array:
        """(N, k) in random order; one that left the prior's support comes last."""
        recipe = self.scorer.recipe
        rng, pool = row_rng(recipe.seed, row.x, "calibrated draws"), seen.draws
        if (missing := round(1.25 * self.draws) - len(pool)) > 0:
            more = self.scorer.more_draws(row, recipe.target(JOINT), missing, rng)
            pool = np.vstack([pool, more])
        pool = np.resize(rng.permutation(pool), (max(len(pool), self.draws), pool.shape[1]))
        moved = seen.calibrated(pool, rng)
        outside = ~row.targets[JOINT].contains(moved)
        return moved[np.argsort(outside, kind="stable")[: self.draws]]


def _raw(seen: Observed | None, k: int, levels: list[float]) -> Array:
    return quantiles_of(seen.raw, np.array(levels)) if seen else np.full((k, len(levels)), np.nan)


def _check_draws(draws: int, k: int, scorer: Scorer) -> None:
    limits.check("--calibrated-draws", draws, limits.DRAWS)
    limits.check("--calibrated-draws: the values per observation", draws * k, limits.DRAW_VALUES)
    if scorer.posterior is None and not scorer.recipe.reshaped and draws > scorer.recipe.all_draws:
        log.warning(
            f"The {draws:,} calibrated draws are made from {scorer.recipe.all_draws:,} stored "
            "ones, each used more than once."
        )
