"""`locart` and `local-cdf`: a cutoff in each leaf of a regression tree (Cabezas et al. 2025)."""

import math
from collections.abc import Callable

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.conformal import ConformalRule, split_rows, tree_features
from cp4sbi_cli.methods.draws_cdf import expit, logit_of
from cp4sbi_cli.methods.growing import grow
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.quantile import per_leaf, rows_needed
from cp4sbi_cli.methods.shapes import CdfShape, PlainShape, Shape
from cp4sbi_cli.scores.summaries import Scored


def fit_locart(rows: Scored, options: Options) -> Fitted:
    return _fit(rows, options, PlainShape(), _paper_scale)


def fit_local_cdf(rows: Scored, options: Options) -> Fitted:
    return _fit(rows, options, CdfShape(), lambda r: expit(logit_of(r, r.score)))


def default_min_leaf(n: int) -> int:
    """The paper's leaf sizes, scaled to other numbers of rows.

    >>> [default_min_leaf(n) for n in (400, 1_000, 2_000, 4_000, 1_000_000)]
    [75, 159, 300, 300, 4743]
    """
    return round(float(np.interp(n, [400, 2_000], [75, 300])) * math.sqrt(max(n / 4_000, 1)))


def _paper_scale(rows: Scored) -> Array:
    if rows.log_density:
        # −density, over the largest density.
        return -np.exp(rows.score.min() - rows.score)
    return np.minimum(rows.score, rows.score[np.isfinite(rows.score)].max())


def _fit(
    rows: Scored, options: Options, shape: Shape, response: Callable[[Scored], Array]
) -> Fitted:
    growing, cutting = rows if options.learn_from is None else options.learn_from, rows
    if options.split is not None:
        growing, cutting = split_rows(rows, options.split, options)
    if not np.isfinite(growing.score).any():
        raise InputError("No row is left to grow the tree on. Raise --split or add simulations.")
    exact = growing is not cutting
    asked = options.min_leaf or default_min_leaf(len(cutting))
    needed = rows_needed(options.alpha, options.confidence)
    # With rows apart, leaves get ample room: regrowing would make the tree depend on them.
    min_leaf = max(asked, 4 * needed + 30 if exact else needed)
    # The variance of an unnormalised density says nothing about the row.
    features = tree_features(growing) if rows.comparable else growing.features
    while True:
        # A leaf's size is counted in the rows that set its cutoff.
        share = len(growing) / max(len(cutting), 1)
        growing_leaf = max(math.ceil(min_leaf * share), 30 if exact else 1)
        rng = np.random.default_rng(options.seed)
        tree = grow(features, response(growing), growing_leaf, rng)
        rule = ConformalRule.calibrated(cutting, shape, options.confidence, tree)
        needed = rows_needed(options.alpha, per_leaf(options.confidence, tree.n_leaves))
        if tree.n_leaves == 1 or rule.sizes.min() >= needed:
            break
        min_leaf *= 2
    notes = [f"Leaves were raised to {min_leaf:,} rows to support α."] if min_leaf > asked else []
    if tree.n_leaves == 1:
        notes.append(f"No split into leaves of {min_leaf:,} rows helped on held-out rows.")
    return Fitted(rule, "exact" if exact else "approximate", tuple(notes))
