"""Applying a rule to any rows. The one place that decides what a flagged row gets."""

from collections.abc import Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.full_conformal import FullConformalRule
from cp4sbi_cli.methods.protocol import Rule, check_share
from cp4sbi_cli.methods.uncalibrated import DrawsRule
from cp4sbi_cli.scores.summaries import Scored


def cutoffs(rule: Rule, rows: Scored, alpha: float) -> Array:
    """(N,) t(x); θ is in the region when its score is at most this.

    A flagged row's region is everything. Being flagged depends on x alone, so calibrating on
    the other rows keeps the guarantee for both kinds.
    """
    check_share("--alpha", alpha)
    if not rows.flagged.any():
        return rule.cutoffs(rows, alpha)
    values = np.full(len(rows), np.inf)
    if not rows.flagged.all():
        values[~rows.flagged] = rule.cutoffs(rows.take(~rows.flagged), alpha)
    return values


def cutoffs_by_level(rule: Rule, rows: Scored, alphas: Sequence[float]) -> Array:
    """(alphas, N) `cutoffs` at each level, sharing the work where the rule can."""
    values = np.full((len(alphas), len(rows)), np.inf)
    if alphas and not rows.flagged.all():
        usable = rows.take(~rows.flagged)
        values[:, ~rows.flagged] = (
            rule.cutoffs_by_level(usable, alphas)
            if isinstance(rule, FullConformalRule)
            else [rule.cutoffs(usable, alpha) for alpha in alphas]
        )
    return values


def raw_cutoffs(rows: Scored, alpha: float) -> Array:
    """(N,) the cutoffs of the posterior's own regions, before calibration."""
    return cutoffs(DrawsRule.raw(rows.draws), rows, alpha)


def leaf_of(rule: Rule, rows: Scored) -> Array:
    """(N,) each row's leaf; −1 for a flagged row."""
    leaves = np.full(len(rows), -1)
    if not rows.flagged.all():
        leaves[~rows.flagged] = rule.leaf_of(rows.take(~rows.flagged))
    return leaves
