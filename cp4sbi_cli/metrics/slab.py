"""Worst-slab coverage: the lowest coverage in any wide slice of the observations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.decimals import parting, shown
from cp4sbi_cli.methods.scaling import ranks
from cp4sbi_cli.metrics.estimate import Estimate, share

_OBLIQUE_DIRECTIONS, _BINS, _LEAST_SHARE = 500, 20, 0.15


@dataclass(frozen=True)
class Slab:
    rule: str  # readable, such as "0.2 ≤ x0 ≤ 0.7"
    n_test: int  # its rows among those that took no part in the search
    coverage: Estimate


@dataclass(frozen=True)
class Slabs:
    """Windows of v · x, for each axis and for random v. Prepared once for all calibrators.

    Half of the rows find the worst window and the others measure it: the lowest of thousands of
    noisy shares would be far too low. x is taken by its ranks, so units and outliers play no part.
    """

    features: Array  # (N, p)
    names: Sequence[str]
    directions: Array  # (V, p), the axes first
    bins: Array  # (V, N) each row's bin along each direction
    searching: Array  # (N,) the rows of the search

    @classmethod
    def of(cls, features: Array, names: Sequence[str], seed: int) -> "Slabs":
        rng = np.random.default_rng([seed, 1])
        n, p = features.shape
        oblique = rng.normal(size=(_OBLIQUE_DIRECTIONS if p > 1 else 0, p))
        oblique /= np.linalg.norm(oblique, axis=1, keepdims=True)
        directions = np.vstack([np.eye(p), oblique]).astype(np.float32)
        projected = directions @ ranks(features).T
        edges = np.sort(projected, axis=1)[:, np.arange(1, _BINS) * n // _BINS]
        bins = [np.searchsorted(e, v, "right") for e, v in zip(edges, projected, strict=True)]
        return cls(
            features, names, directions, np.array(bins, np.uint8), rng.permutation(n) < n / 2
        )

    def worst(self, inside: Array) -> Slab | None:
        """(N,) whether each row is covered. None if no measuring row lies in the worst slab."""
        direction, start, stop = self._search(inside)
        within = (self.bins[direction] >= start) & (self.bins[direction] < stop)
        measured = inside[within & ~self.searching]
        if not len(measured):
            return None
        rule = self._rule(direction, start, stop, within)
        return Slab(rule, len(measured), share(int(measured.sum()), len(measured)))

    def _search(self, inside: Array) -> tuple[int, int, int]:
        """The direction, and the range of its bins, with the most misses for its rows."""
        rows, misses = self._windows(self.searching), self._windows(self.searching & ~inside)
        least = _LEAST_SHARE * self.searching.sum()
        rate = np.where(rows >= least, misses / np.maximum(rows, 1), -1.0)
        # An axis can be read, and has had fewer chances to be lucky: it gets a standard error.
        overall = 1 - inside[self.searching].mean()
        rate[: len(self.names)] += np.sqrt(overall * (1 - overall) / least)
        direction, start, stop = np.unravel_index(rate.argmax(), rate.shape)
        return int(direction), int(start), int(stop)

    def _windows(self, chosen: Array) -> Array:
        """(V, start, stop) how many chosen rows lie in bins start … stop − 1."""
        counts = np.array([np.bincount(row, minlength=_BINS) for row in self.bins[:, chosen]])
        below = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        return below[:, np.newaxis, :] - below[:, :, np.newaxis]

    def _rule(self, direction: int, start: int, stop: int, within: Array) -> str:
        if within.all():
            return "all x"
        if direction < len(self.names):
            return _along_axis(self.names[direction], self.features[:, direction], within)
        weights = self.directions[direction]
        largest = np.argsort(-np.abs(weights))[:3]
        terms = [f"{weights[i]:+.2f} rank({self.names[i]})" for i in largest]
        mix = " ".join(terms).removeprefix("+") + (" …" if len(weights) > len(terms) else "")
        return f"{mix} is in percentiles {100 * start // _BINS}–{100 * stop // _BINS}"


def _along_axis(name: str, values: Array, within: Array) -> str:
    # NaN, which pads sets of trials, sorts last.
    first, last = np.sort(values[within])[[0, -1]].tolist()
    if np.isnan(first):
        return f"{name} is NaN"
    if first == last:
        return f"{name} = {shown(first)}"
    before, after = values[values < first], values[values > last]
    low = shown(parting(float(before.max()), first) if len(before) else first)
    if np.isnan(last):
        return f"{name} ≥ {low} or NaN"
    if not len(after):
        return f"{name} ≥ {low}"
    high = shown(parting(last, float(after.min())))
    return f"{low} ≤ {name} ≤ {high}" if len(before) else f"{name} ≤ {high}"
