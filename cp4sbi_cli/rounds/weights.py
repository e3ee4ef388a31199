"""Weighted rows as a smaller number of plain ones, so that ranks and their laws still apply."""

import numpy as np

from cp4sbi_cli.arrays import Array

NEAR = "x near the observation"  # what weighted rows stand for, as the rule of a leaf


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_rows(weights: Array, marked: Array | None = None) -> int:
    """How many plain rows would measure a share as well as these, whose (N,) weights sum to 1.

    Kish's number, 1 / Σw², is too hopeful for a share that is made of heavy rows, as misses are.
    So it is lowered to suit the (…, N) `marked` shares.

    >>> weights = np.array([0.4, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    >>> effective_rows(weights), effective_rows(weights, weights > 0.2)
    (4, 3)
    """
    variance = weights @ weights
    if marked is not None:
        share = marked @ weights
        if (plain := np.sum(share * (1 - share))) > 1e-12:
            variance = max(variance, np.sum((marked - share[..., None]) ** 2 @ weights**2) / plain)
    return max(int(1 / variance + 1e-6), 1)


def counted(hits: Array, weights: Array | None) -> tuple[int, int]:
    """(N,) bool → the hits and the rows of a plain sample with the same share and precision."""
    if weights is None:
        return int(hits.sum()), len(hits)
    # A sample with few heavy misses looks surer than it is, so the heaviest hit is doubted.
    share, doubted = float(hits @ weights), hits.copy()
    doubted[np.argmax(weights * hits)] = False
    rows = min(effective_rows(weights, hits), effective_rows(weights, doubted))
    # Of the nearby sizes, the one whose whole count comes nearest to the share.
    sizes = np.arange(rows, int(0.95 * rows), -1)
    size = int(sizes[np.abs(np.rint(share * sizes) / sizes - share).argmin()])
    return round(share * size), size


def mass_below(values: Array, weights: Array) -> Array:
    """(…, N) the weight of the rows before each in order, and half its own."""
    order = np.argsort(values, axis=-1, kind="stable")
    mass = np.empty(values.shape)
    np.put_along_axis(mass, order, np.cumsum(weights[order], axis=-1) - weights[order] / 2, -1)
    return mass


def evened(values: Array, weights: Array, rows: int) -> Array:
    """(…, N) → (…, rows) the weighted quantiles at equal steps: a plain, sorted sample."""
    if values.ndim > 1:
        return np.array([evened(column, weights, rows) for column in values])
    order = np.argsort(values, kind="stable")
    return values[order[resampled(weights[order], rows)]]


def resampled(weights: Array, rows: int) -> Array:
    """The increasing numbers of so many rows, each taken in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(rows) + 0.5) / rows, side="right")
