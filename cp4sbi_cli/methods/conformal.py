"""The split-conformal rule: one order statistic per leaf, on a shape's common scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.methods.protocol import Leaf, Options, State
from cp4sbi_cli.methods.quantile import per_leaf, supported_rank
from cp4sbi_cli.methods.shapes import Shape
from cp4sbi_cli.methods.tree import Tree
from cp4sbi_cli.scores.summaries import Scored


def tree_features(rows: Scored) -> Array:
    """(N, p + 1) the observation and, as in the paper, the variance of its draws' scores."""
    return np.column_stack([rows.features, rows.log_variance.astype(np.float32)])


def split_rows(rows: Scored, share: float, options: Options) -> tuple[Scored, Scored]:
    """A random `share` of the rows, to learn a shape, and the rest, to set the cutoffs."""
    order = np.random.default_rng([options.seed, 1]).permutation(len(rows))
    first = round(share * len(rows))
    return rows.take(np.sort(order[:first])), rows.take(np.sort(order[first:]))


@dataclass(frozen=True)
class ConformalRule:
    """It keeps every calibration score, so it serves any α that its leaves can support."""

    shape: Shape
    tree: Tree
    rules: tuple[str, ...]  # the leaves in words
    sizes: Array  # (leaves,)
    scores: Array  # (n,) on the common scale, leaf after leaf, sorted within each
    confidence: float | None

    @classmethod
    def calibrated(
        cls, rows: Scored, shape: Shape, confidence: float | None, tree: Tree | None = None
    ) -> "ConformalRule":
        tree, features = tree or Tree.single_leaf(), tree_features(rows)
        leaf, scores = tree.leaf_of(features), shape.conform(rows)
        padded = np.flatnonzero(np.isnan(features).any(axis=0)).tolist()
        rules = tuple(tree.rules((*rows.feature_names, "log var(score)"), padded))
        sizes = np.bincount(leaf, minlength=tree.n_leaves)
        return cls(shape, tree, rules, sizes, scores[np.lexsort((scores, leaf))], confidence)

    @classmethod
    def from_state(cls, state: State, read_shape: Callable[[State], Shape]) -> "ConformalRule":
        settings, arrays = state
        shape = read_shape((settings["shape"], unnest("shape", arrays)))
        tree, sizes, scores = Tree(**unnest("tree", arrays)), arrays["sizes"], arrays["scores"]
        if len(sizes) != tree.n_leaves or sizes.sum() != len(scores):
            raise ValueError("its leaves and its scores disagree")
        return cls(shape, tree, tuple(settings["rules"]), sizes, scores, settings["confidence"])

    def state(self) -> State:
        shape, shape_arrays = self.shape.state()
        arrays: Arrays = {"sizes": self.sizes, "scores": self.scores}
        arrays |= nest("shape", shape_arrays) | nest("tree", self.tree.arrays())
        settings = {"shape": shape, "rules": self.rules, "confidence": self.confidence}
        return {"kind": "conformal", **settings}, arrays

    def cutoffs(self, rows: Scored, alpha: float) -> Array:
        values = self.scores[self._starts + self._ranks(alpha) - 1]
        return self.shape.invert(rows, values[self.leaf_of(rows)])

    def leaf_of(self, rows: Scored) -> Array:
        return self.tree.leaf_of(tree_features(rows))

    def leaves(self, alpha: float) -> list[Leaf]:
        ranks = self._ranks(alpha)
        values = self.scores[self._starts + ranks - 1]
        return [
            Leaf(rule, int(size), int(rank), *self.shape.show(float(value)))
            for rule, size, rank, value in zip(self.rules, self.sizes, ranks, values, strict=True)
        ]

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def _ranks(self, alpha: float) -> Array:
        confidence = per_leaf(self.confidence, len(self.sizes))
        where = "a leaf of the tree" if len(self.sizes) > 1 else "the set that fixes the cutoff"
        return np.array([supported_rank(int(n), alpha, confidence, where) for n in self.sizes])
