"""Two populations whose growth rates are linear in each other, solved fast enough for a likelihood.

With y their logarithms, y₀' = a₀ + b₀·exp(y₁) and y₁' = a₁ + b₁·exp(y₀). Either can be moved
exactly while the other is held, which is the leapfrog. Its error is a series in the squared step,
so halving the step twice both removes two terms and measures the rest (Romberg's method).
"""

import numpy as np

from cp4sbi_cli.arrays import Array

_FEWEST_STEPS, _MOST_STEPS = 8, 4096  # from one time to the next
_TOLERANCE = 2e-3  # on the logarithms, before the last extrapolation


def log_paths(growth: Array, coupling: Array, start: Array, times: Array) -> Array:
    """(2, n) a and b, (2,) y at time 0 and even times from 0 → (2, len(times), n).

    Each system gets the step that it needs. NaN where even the shortest is too long.
    """
    paths = np.full((2, len(times), growth.shape[1]), np.nan)
    rows, steps = np.arange(growth.shape[1]), _FEWEST_STEPS
    second_order = fourth_order = paths
    with np.errstate(over="ignore", invalid="ignore"):
        while len(rows) and steps <= _MOST_STEPS:
            finer = _leapfrog(growth[:, rows], coupling[:, rows], start, times, steps)
            better = finer + (finer - second_order) / 3
            error = (better - fourth_order) / 15
            done = np.abs(error).max(axis=(0, 1)) < _TOLERANCE
            paths[..., rows[done]] = (better + error)[..., done]
            second_order, fourth_order = finer[..., ~done], better[..., ~done]
            rows, steps = rows[~done], 2 * steps
    return paths


def _leapfrog(growth: Array, coupling: Array, start: Array, times: Array, steps: int) -> Array:
    (a0, a1), (b0, b1) = (np.ascontiguousarray(r * times[1] / steps) for r in (growth, coupling))
    paths = np.tile(start[:, None, None], (1, len(times), len(a0)))
    second = paths[1, 0].copy()
    kick = a0 + b0 * np.exp(second)
    first = start[0] + kick / 2  # half a step ahead
    for time in range(1, len(times)):
        for _ in range(steps):
            second += a1 + b1 * np.exp(first)
            kick = a0 + b0 * np.exp(second)
            first += kick
        paths[:, time] = first - kick / 2, second
    return paths
