"""A binary tree as node arrays: routing rows to leaves, and reading leaves as rules."""

from collections.abc import Container, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.decimals import shown


@dataclass(frozen=True)
class Tree:
    """Node 0 is the root and children follow their parent. A leaf has left = right = −1."""

    feature: Array
    threshold: Array  # a row goes left if its feature is at most this
    left: Array
    right: Array

    def __post_init__(self) -> None:
        n = len(self.left)
        inner = np.flatnonzero(self.left >= 0)
        children = np.concatenate([self.left[inner], self.right[inner]])
        if not (
            all(array.shape == (n,) for array in self.arrays().values())
            and np.array_equal(np.sort(children), np.arange(1, n))
            and (children > np.tile(inner, 2)).all()
            and (self.feature[inner] >= 0).all()
        ):
            raise ValueError("its tree has a cycle or a loose node")

    @classmethod
    def single_leaf(cls) -> "Tree":
        return cls(np.array([-1]), np.array([0.0]), np.array([-1]), np.array([-1]))

    def arrays(self) -> Arrays:
        return asdict(self)

    @property
    def n_leaves(self) -> int:
        return (len(self.left) + 1) // 2

    def node_of(self, features: Array) -> Array:
        """(N, p) → (N,) the node at which each row ends."""
        if self.feature.max() >= features.shape[1]:
            raise InputError("The calibrator is damaged: its tree splits on a feature too many.")
        node = np.zeros(len(features), dtype=np.int64)
        moving = np.flatnonzero(self.left[node] >= 0)
        while len(moving):
            at = node[moving]
            goes_left = features[moving, self.feature[at]] <= self.threshold[at]
            node[moving] = np.where(goes_left, self.left[at], self.right[at])
            moving = moving[self.left[node[moving]] >= 0]
        return node

    def leaf_of(self, features: Array) -> Array:
        """(N, p) → (N,) leaf numbers, in the order of the nodes."""
        return (np.cumsum(self.left < 0) - 1)[self.node_of(features)]

    def rules(self, names: Sequence[str], padded: Container[int] = ()) -> list[str]:
        """Each leaf as a condition on the named features. The `padded` ones can be NaN."""
        ranges: dict[int, dict[int, tuple[float, float | None]]] = {0: {}}
        for node in np.flatnonzero(self.left >= 0).tolist():
            feature, threshold = int(self.feature[node]), float(self.threshold[node])
            low, high = ranges[node].get(feature, (-np.inf, None))
            ranges[int(self.left[node])] = {**ranges[node], feature: (low, threshold)}
            ranges[int(self.right[node])] = {**ranges[node], feature: (threshold, high)}
        return [
            " and ".join(_between(names[f], *ends, f in padded) for f, ends in ranges[leaf].items())
            or "all x"
            for leaf in np.flatnonzero(self.left < 0).tolist()
        ]


def _between(name: str, low: float, high: float | None, padded: bool) -> str:
    """NaN is at most nothing, so it goes with the rows that have no upper bound."""
    if high is None:
        above = f"{name} > {shown(low)}"
        return f"{name} is NaN" if low == np.inf else f"({above} or NaN)" if padded else above
    if high == np.inf:
        return f"{name} is not NaN" if low == -np.inf else f"{name} > {shown(low)}"
    return f"{name} ≤ {shown(high)}" if low == -np.inf else f"{shown(low)} < {name} ≤ {shown(high)}"
