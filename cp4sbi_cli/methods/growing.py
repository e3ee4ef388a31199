"""Growing the partition: scikit-learn's regression tree, pruned on held-out rows."""

import math
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.decimals import parting, shown
from cp4sbi_cli.methods.scaling import ranks
from cp4sbi_cli.methods.tree import Tree

# Rows × features that a tree is grown on; further rows only set cutoffs.
_MOST_VALUES = 3_000_000
_MOST_PENALTIES = 50


def grow(features: Array, response: Array, min_leaf: int, rng: np.random.Generator) -> Tree:
    """Regress (N,) on (N, p). Half of the rows choose the cost-complexity penalty for all."""
    n = min(len(response), _MOST_VALUES // features.shape[1])
    min_leaf = math.ceil(min_leaf * n / len(response))
    order = rng.permutation(len(response))[:n]
    features, response = features[order], response[order]
    if n < max(2 * min_leaf, 4) or response.min() == response.max():
        return Tree.single_leaf()
    from sklearn.tree import DecisionTreeRegressor

    # scikit-learn works in float32 and takes differences below 1e-7 for zero, so it gets ranks.
    response, ranked = (response - response.mean()) / response.std(), ranks(features)
    model = DecisionTreeRegressor(min_samples_leaf=min_leaf, random_state=rng.integers(2**31))
    penalty = _best_penalty(model, ranked, response)
    nodes = model.set_params(ccp_alpha=penalty).fit(ranked, response).tree_
    feature, threshold = np.maximum(nodes.feature, -1), np.zeros(nodes.node_count)
    for node in np.flatnonzero(feature >= 0):
        goes_left = ranked[:, feature[node]] <= nodes.threshold[node]
        threshold[node] = _threshold(features[:, feature[node]], goes_left)
    return Tree(feature, threshold, nodes.children_left.copy(), nodes.children_right.copy())


def _threshold(column: Array, goes_left: Array) -> float:
    """A short decimal, so that the rule as printed is the rule as applied."""
    below, above = float(column[goes_left].max()), float(np.fmin.reduce(column[~goes_left]))
    if math.isnan(above):
        return math.inf
    value = parting(below, above)
    with np.errstate(over="ignore"):
        single = float(np.float32(value))
        # A new row at this very decimal may be stored just above it.
        bumped = value < single < above and float(np.float32(below)) == below
    return single if bumped and shown(single) == shown(value) else value


def _best_penalty(model: Any, features: Array, response: Array) -> float:
    half = len(response) // 2
    penalties = model.cost_complexity_pruning_path(features[:half], response[:half]).ccp_alphas
    picks = np.linspace(0, len(penalties) - 1, _MOST_PENALTIES).round().astype(int)
    penalties = np.maximum(penalties[np.unique(picks)], 0.0) * (1 + 1e-9)
    nodes = model.fit(features[:half], response[:half]).tree_
    # Each node's held-out squared error, were it a leaf, less a constant.
    path = model.decision_path(features[half:]).T
    value = nodes.value.ravel()
    held_out = value**2 * (path @ np.ones(path.shape[1])) - 2 * value * (path @ response[half:])
    # Every penalty's best subtree in one sweep from the leaves, rather than one refit each.
    cost = (nodes.impurity * nodes.n_node_samples / half)[:, None] + penalties
    error = np.repeat(held_out[:, None], len(penalties), axis=1)
    for node in np.flatnonzero(nodes.children_left >= 0)[::-1]:
        children = [nodes.children_left[node], nodes.children_right[node]]
        split = cost[children].sum(axis=0) < cost[node]
        cost[node, split] = cost[children].sum(axis=0)[split]
        error[node, split] = error[children].sum(axis=0)[split]
    return float(penalties[np.argmin(error[0])])
