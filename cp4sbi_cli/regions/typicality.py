"""Is an observation like the calibration rows? A conformal p-value on a distance."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.scores.whitening import column_scales

FALSE_ALARMS = 0.01
_NEIGHBOURS = 3
# Directions of less variance than this, on standardised columns, are not stretched further.
_RIDGE = 0.01
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Typicality:
    """Half the rows are the neighbours; the distances of the others rank a new row's."""

    mean: Array  # (p,)
    matrix: Array  # (p, p) whitens
    neighbours: Array  # (m, p) whitened
    distances: Array  # increasing

    @classmethod
    def of(cls, features: Array) -> "Typicality | None":
        """From (n, p) rows in random order. None if they are too few to tell."""
        if len(features) < 4 * _NEIGHBOURS or not features.shape[1]:
            return None
        first, second = np.array_split(np.nan_to_num(features).astype(np.float64), 2)
        mean, (scale, _) = first.mean(axis=0), column_scales(first)
        standard = (first - mean) / scale
        values, vectors = np.linalg.eigh(standard.T @ standard / len(first))
        matrix = vectors / np.sqrt(np.maximum(values, 0) + _RIDGE) / scale[:, None]
        neighbours = (first - mean) @ matrix
        distances = _distances((second - mean) @ matrix, neighbours)
        return cls(mean, matrix, neighbours, np.sort(distances))

    @property
    def threshold(self) -> float:
        """The p-value at or below which a row is called atypical."""
        return max(FALSE_ALARMS, 1 / (len(self.distances) + 1))

    def p_values(self, features: Array) -> Array:
        """(n,) at most u with probability at most u, for rows like the calibration rows."""
        whitened = (np.nan_to_num(features).astype(np.float64) - self.mean) @ self.matrix
        nearer = np.searchsorted(self.distances, _distances(whitened, self.neighbours))
        return (len(self.distances) + 1 - nearer) / (len(self.distances) + 1)


def _distances(points: Array, neighbours: Array) -> Array:
    """(n,) the mean squared distance to the nearest few."""
    squares, found = (neighbours**2).sum(axis=1), []
    for start in range(0, len(points), _ROWS_AT_ONCE):
        part = points[start : start + _ROWS_AT_ONCE]
        nearest = np.partition(squares - 2 * part @ neighbours.T, _NEIGHBOURS - 1, axis=1)
        found.append(nearest[:, :_NEIGHBOURS].mean(axis=1) + (part**2).sum(axis=1))
    # Equal rows of discrete x must tie, whatever the rounding.
    return np.round(np.concatenate(found), 9)
