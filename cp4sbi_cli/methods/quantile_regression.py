"""Linear quantile regression with one more row, whose response is +∞, by the simplex method.

That row adds −τ·φᵀβ to the pinball loss. A general solver takes milliseconds for each φ. Here a
solution is a few pivots from that without the row, and usually serves many other φ as it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array

_TOLERANCE = 1e-10
_MOST_PIVOTS = 10_000


@dataclass(frozen=True)
class Vertex:
    """The fit that passes through p of the rows."""

    problem: "QuantileRegression"
    through: Array  # (p,) row numbers
    inverse: Array  # (p, p) of those rows' design
    residuals: Array  # (n,)
    # (n,) the rows under the fit. Carried through pivots, since rounding blurs small residuals.
    below: Array

    @property
    def coefficients(self) -> Array:
        return self.inverse @ self.problem.response[self.through]

    def slopes(self, added: Array) -> Array:
        """(N, p) → (N, 2p) of the loss as the fit rises, then falls, at each row it passes through.

        The vertex is optimal for an added row if none is negative.
        """
        level = self.problem.level
        pulls = level - self.below
        pulls[self.through] = 0
        upward = (pulls @ self.problem.design + level * added) @ self.inverse
        return np.hstack([1 - level - upward, level + upward])

    def pivot(self, edge: int, slope: float) -> "Vertex | None":
        """Follow an edge for as long as the loss falls; None if it falls for ever."""
        falls, leaving = divmod(edge, len(self.through))
        speeds = self.problem.design @ self.inverse[:, leaving] * (-1 if falls else 1)
        speeds[self.through] = 0
        ahead = np.flatnonzero((np.abs(speeds) > _TOLERANCE) & ((speeds < 0) == self.below))
        ahead = ahead[np.argsort(self.residuals[ahead] / speeds[ahead])]
        stop = np.searchsorted(slope + np.cumsum(np.abs(speeds[ahead])), -_TOLERANCE)
        if stop == len(ahead):
            return None
        through, below = self.through.copy(), self.below.copy()
        below[ahead[:stop]] ^= True
        below[through[leaving]] = not falls
        through[leaving] = ahead[stop]
        return replace(self.problem.vertex(through), below=below)


@dataclass(frozen=True)
class QuantileRegression:
    design: Array  # (n, p) of full column rank
    response: Array  # (n,) with no p + 1 rows on one plane
    level: float

    def vertex(self, through: Array) -> Vertex:
        # In order, so that a vertex gives the same numbers however it was reached.
        through = np.sort(through)
        inverse = np.linalg.inv(self.design[through])
        residuals = self.response - self.design @ (inverse @ self.response[through])
        return Vertex(self, through, inverse, residuals, residuals < 0)

    def solve(self) -> Vertex:
        """With no added row."""
        rest, through = self.design.copy(), []
        for _ in range(rest.shape[1]):
            through.append(int(np.argmax((rest**2).sum(axis=1))))
            row = rest[through[-1]]
            rest -= np.outer(rest @ row, row / (row @ row))
        vertex = self.vertex(np.array(through))
        # Twice: a first descent from far away carries the rounding errors of its start.
        for _ in range(2):
            vertex = _descend(self.vertex(vertex.through), np.zeros(len(through))) or vertex
        return vertex


def fitted_at_infinity(start: Vertex, added: Array) -> Array:
    """(N, p) → (N,) the fit at each row when it alone is added; +∞ if it can drag the fit along."""
    fitted, waiting = np.full(len(added), np.inf), np.arange(len(added))
    while len(waiting):
        solved = waiting == waiting[0]
        if (vertex := _descend(start, added[waiting[0]])) is not None:
            solved |= vertex.slopes(added[waiting]).min(axis=1) >= -_TOLERANCE
            fitted[waiting[solved]] = added[waiting[solved]] @ vertex.coefficients
        waiting = waiting[~solved]
    return fitted


def _descend(start: Vertex, added: Array) -> Vertex | None:
    vertex: Vertex | None = start
    for _ in range(_MOST_PIVOTS):
        if vertex is None:
            return None
        slopes = vertex.slopes(added[None])[0]
        if slopes.min() >= -_TOLERANCE:
            return vertex
        vertex = vertex.pivot(int(slopes.argmin()), float(slopes.min()))
    raise ArithmeticError("the quantile regression did not converge")
