"""Coverage of test rows: overall, leaf by leaf, and level by level."""

from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.cutoffs import cutoffs, cutoffs_by_level, leaf_of, raw_cutoffs
from cp4sbi_cli.methods.protocol import Rule, UnsupportedLevel
from cp4sbi_cli.metrics.estimate import Estimate, share
from cp4sbi_cli.metrics.law import MissLaw
from cp4sbi_cli.rounds.weights import NEAR, counted
from cp4sbi_cli.scores.summaries import Scored

_CURVE_ALPHAS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.32, 0.2, 0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Tally:
    """Misses among some test rows, beside what a sound calibrator would miss."""

    misses: int
    law: MissLaw

    @property
    def coverage(self) -> Estimate | None:
        return share(self.law.rows - self.misses, self.law.rows) if self.law.rows else None

    @property
    def p_value(self) -> float:
        """The chance that a sound calibrator falls this far below nominal."""
        return float(self.law.p_values()[self.misses])

    def lowest_passing(self, level: float) -> float | None:
        """The least coverage whose p-value exceeds `level`; None if even the worst one's does."""
        passing = self.law.p_values() > level
        return None if passing.all() else 1 - (int(passing.sum()) - 1) / self.law.rows


@dataclass(frozen=True)
class LeafCoverage:
    rule: str
    n_calibration: int
    n_test: int
    coverage: Estimate | None  # None for a leaf that no test row reached
    p_value: float


@dataclass(frozen=True)
class CurvePoint:
    """None where there are too few rows or draws for the level."""

    alpha: float
    coverage: Estimate | None
    raw_coverage: Estimate | None


def covered(rule: Rule, rows: Scored, alpha: float) -> Array:
    """(N,) whether each row's true θ is in its region."""
    return rows.score <= cutoffs(rule, rows, alpha)


def covered_by_level(rule: Rule, rows: Scored, alpha: float) -> dict[float, Array]:
    """`covered` at `alpha` and at the curve's other levels, in one pass."""
    alphas = [alpha, *(a for a in _CURVE_ALPHAS if a != alpha and _supports(rule, a))]
    return dict(zip(alphas, rows.score <= cutoffs_by_level(rule, rows, alphas), strict=True))


def tallies(
    rule: Rule, rows: Scored, inside: Array, alpha: float, weights: Array | None = None
) -> tuple[Tally, list[Tally]]:
    """Of all the rows, and of each leaf. `inside` is (N,), from `covered`."""
    leaves, leaf = rule.leaves(alpha), leaf_of(rule, rows)
    if weights is not None:
        # Weighted rows are too few to divide, and mostly fall in one leaf.
        main = np.bincount(leaf[~rows.flagged], weights[~rows.flagged], len(leaves)).argmax()
        hits, n = counted(inside, weights)
        whole = Tally(n - hits, MissLaw([replace(leaves[main], rule=NEAR)], [n], alpha))
        return whole, [whole]
    tested = np.bincount(leaf[~rows.flagged], minlength=len(leaves)).tolist()
    missed = np.bincount(leaf[~inside], minlength=len(leaves)).tolist()
    whole = Tally(sum(missed), MissLaw(leaves, tested, alpha, int(rows.flagged.sum())))
    parts = zip(leaves, tested, missed, strict=True)
    return whole, [Tally(misses, MissLaw([one], [m], alpha)) for one, m, misses in parts]


def leaf_coverage(tally: Tally) -> LeafCoverage:
    (leaf,) = tally.law.leaves
    return LeafCoverage(leaf.rule, leaf.size, tally.law.rows, tally.coverage, tally.p_value)


def raw_coverage(rows: Scored, alpha: float, weights: Array | None = None) -> Estimate | None:
    """Of the posterior's own regions; None with too few draws for α."""
    try:
        return share(*counted(rows.score <= raw_cutoffs(rows, alpha), weights))
    except UnsupportedLevel:
        return None


def coverage_curve(
    inside: dict[float, Array], rows: Scored, weights: Array | None = None
) -> tuple[CurvePoint, ...]:
    """Coverage against nominal level, from 10% to 99% and at the other levels of `inside`."""
    found = {a: share(*counted(hits, weights)) for a, hits in inside.items()}
    alphas = sorted({*_CURVE_ALPHAS, *inside}, reverse=True)
    return tuple(CurvePoint(a, found.get(a), raw_coverage(rows, a, weights)) for a in alphas)


def _supports(rule: Rule, alpha: float) -> bool:
    try:
        return bool(rule.leaves(alpha))
    except UnsupportedLevel:
        return False
