"""A random forest on binned ranks. scikit-learn's takes longer to import than this to run."""

import math

import numpy as np

from cp4sbi_cli.arrays import Array

_TREES, _BINS = 60, 48
_ROW_SHARE, _COLUMN_SHARE = 0.4, 0.34  # for each tree, and for each split


def out_of_bag(ranks: Array, response: Array, leaf: int, rng: np.random.Generator) -> Array:
    """(N, p) in [0, 1] and (N,) → (N,) each row's mean prediction by trees that never saw it."""
    bins = np.minimum(ranks * _BINS, _BINS - 1).astype(np.uint8)
    varying = np.ptp(bins, axis=0) > 0
    bins = np.ascontiguousarray(bins[:, varying] if varying.any() else bins)
    total, votes = np.zeros((2, len(response)))
    for _ in range(_TREES):
        seen = rng.permutation(len(response)) < _ROW_SHARE * len(response)
        total += ~seen * _tree(bins, response, seen, leaf, rng)
        votes += ~seen
    return total / np.maximum(votes, 1)


def _tree(bins: Array, response: Array, seen: Array, leaf: int, rng: np.random.Generator) -> Array:
    """(N,) the mean of the seen rows in each row's leaf. A level's nodes all split at once."""
    p, predicted = bins.shape[1], np.empty(len(response))
    tried = math.ceil(_COLUMN_SHARE * p)
    rows, node, nodes = np.arange(len(response)), np.zeros(len(response), np.intp), 1
    while nodes:
        columns = rng.random((nodes, p)).argsort(axis=1)[:, :tried]
        fit, fit_node = rows[seen[rows]], node[seen[rows]]
        cells = (fit_node[:, None] * tried + np.arange(tried)) * _BINS
        cells += bins.take(fit[:, None] * p + columns[fit_node])
        # (nodes, tried, bins) of the rows at or below each bin.
        count, total = (
            np.bincount(cells.ravel(), weights, nodes * tried * _BINS)
            .reshape(nodes, tried, _BINS)
            .cumsum(axis=2)
            for weights in (None, response[fit].repeat(tried))
        )
        size = count[:, :1, -1:]
        mean = total[:, :1, -1:] / size
        predicted[rows] = mean.ravel()[node]
        # The fall in squared error, over the node's size.
        gain = (total - count * mean) ** 2 / np.maximum(count * (size - count), 1)
        gain = (gain * ((count >= leaf) & (size - count >= leaf))).reshape(nodes, -1)
        which, edge = np.divmod(gain.argmax(axis=1), _BINS)
        splits, column = gain.max(axis=1) > 1e-20, columns[np.arange(nodes), which]
        rows, node = rows[splits[node]], node[splits[node]]
        node = 2 * (splits.cumsum() - 1)[node] + (bins[rows, column[node]] > edge[node])
        nodes = 2 * int(splits.sum())
    return predicted
