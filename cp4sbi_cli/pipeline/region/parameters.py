"""From observations to the per-parameter arrays of a regions file."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.errors import log
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.parameters.checks import end_noise, parts_of, separate_modes
from cp4sbi_cli.parameters.marginals import GROUP, Marginals, quantiles_of
from cp4sbi_cli.parameters.observed import BINS, Observed
from cp4sbi_cli.parameters.rule import ParameterRule
from cp4sbi_cli.pipeline.rows.scorer import Row, Scorer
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
        table = Marginals.of(summary, self.scorer.recipe)
        arrays, drawn = {"median": self.rule.medians(table)}, ~table.flagged
        for alpha, prefix in self._prefixes.items():
            ends = self.rule.intervals(table, alpha, self.simultaneous)
            arrays[f"{prefix}interval"] = ends
            arrays[f"{prefix}error"] = self.rule.errors(table, alpha, self.simultaneous)
            if not np.isnan(theta := table.theta).all():
                arrays[f"{prefix}covered"] = (ends[..., 0] <= theta) & (theta <= ends[..., 1])
        arrays |= self._blank(len(rows))
        if drawn.any():
            for name, values in self._of_draws([*compress(rows, drawn)], table.take(drawn)).items():
                arrays[name][drawn] = values
        return nest(GROUP, arrays)

    @property
    def _prefixes(self) -> dict[float, str]:
        return {alpha: f"alpha={alpha!r}/" * (alpha != self.alphas[0]) for alpha in self.alphas}

    def _blank(self, n: int) -> Arrays:
        """What comes from the draws, as it is for flagged rows."""
        k, levels = len(self.rule.names), self._prefixes.values()
        shapes: dict[str, tuple[int, ...]] = {"raw_median": (k,)}
        shapes |= {f"{prefix}raw_interval": (k, 2) for prefix in levels}
        if self.figures:
            shapes |= {"edges": (k, BINS + 1), "density": (k, BINS), "raw_density": (k, BINS)}
        if self.draws:
            shapes["draws"] = self.draws, k
        arrays = {name: np.full((n, *shape), np.nan) for name, shape in shapes.items()}
        arrays |= {f"{prefix}noise": np.zeros((n, k)) for prefix in levels}
        return arrays | {"separate_modes": np.zeros((n, k), bool)}

    def _of_draws(self, rows: list[Row], table: Marginals) -> Arrays:
        """For unflagged rows."""
        rule, seed = self.rule, self.scorer.recipe.seed
        ordered = np.array([self._values(row).T for row in rows])
        ordered.sort(axis=2)
        seen: list[Observed] = []
        if self.figures or self.draws or rows[0].raw:
            seen = [self._observed(row, table.take(slice(i, i + 1))) for i, row in enumerate(rows)]

        def raw(*levels: float) -> Array:
            if not rows[0].raw:
                return quantiles_of(ordered, np.array(levels))
            return np.array([quantiles_of(one.raw, np.array(levels)) for one in seen])

        parts = parts_of(table, ordered, [row_rng(seed, row.x, "parameters") for row in rows])
        arrays = {"raw_median": raw(0.5)[..., 0]}
        arrays["separate_modes"] = separate_modes(rule, table, ordered)
        for alpha, prefix in self._prefixes.items():
            arrays[f"{prefix}noise"] = end_noise(rule, parts, alpha, self.simultaneous)
            if table.draws >= rows_needed(alpha / 2):
                arrays[f"{prefix}raw_interval"] = raw(alpha / 2, 1 - alpha / 2)
        if self.figures:
            densities = map(np.array, zip(*(one.densities() for one in seen), strict=True))
            arrays |= dict(zip(("edges", "density", "raw_density"), densities, strict=True))
        if self.draws:
            arrays["draws"] = np.array([*map(self._draws, rows, seen)])
        return arrays

    def _observed(self, row: Row, table: Marginals) -> Observed:
        before = self._values(row.raw.row) if row.raw and len(row.raw.row.drawn.theta) else None
        return Observed(self.rule, table, self._values(row), before)

    def _values(self, row: Row) -> Array:
        """(S, k) all of a row's draws."""
        return self.scorer.recipe.target(JOINT).values(row.drawn.theta, self.scorer.recipe.names)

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


def _check_draws(draws: int, k: int, scorer: Scorer) -> None:
    limits.check("--calibrated-draws", draws, limits.DRAWS)
    limits.check("--calibrated-draws: the values per observation", draws * k, limits.DRAW_VALUES)
    if scorer.posterior is None and not scorer.recipe.reshaped and draws > scorer.recipe.all_draws:
        log.warning(
            f"The {draws:,} calibrated draws are made from {scorer.recipe.all_draws:,} stored "
            "ones, each used more than once."
        )
