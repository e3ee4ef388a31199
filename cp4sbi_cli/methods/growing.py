"""Growing the partition: scikit-learn's regression tree, pruned on held-out rows."""

import math
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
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

    # scikit-learn takes differences below 1e-7 for zero. Powers of two rescale exactly.
    response = (response - response.mean()) / response.std()
    unit = np.exp2(-np.frexp(np.median(np.abs(features), axis=0).astype(np.float64))[1])
    largest = np.finfo(np.float32).max / n
    scaled = np.clip(features * unit, -largest, largest).astype(np.float32)
    model = DecisionTreeRegressor(min_samples_leaf=min_leaf, random_state=rng.integers(2**31))
    penalty = _best_penalty(model, scaled, response)
    nodes = model.set_params(ccp_alpha=penalty).fit(scaled, response).tree_
    feature = np.maximum(nodes.feature, -1)
    threshold = np.where(feature >= 0, nodes.threshold / unit[feature], 0.0)
    return Tree(feature, threshold, nodes.children_left.copy(), nodes.children_right.copy())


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
