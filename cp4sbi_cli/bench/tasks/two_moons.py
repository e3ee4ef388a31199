"""Two moons: a posterior of two thin crescents."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import cube
from cp4sbi_cli.bench.task import SbibmFiles, Task, draws_within, numbered

PRIOR = cube(1.0, 2)
RADIUS, RADIUS_SD, OFFSET = 0.1, 0.01, 0.25


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """A point of the crescent, shifted by θ rotated 45° and folded."""
    return _crescent(len(theta), rng) + _shift(theta)


def log_likelihood(theta: Array, x: Array) -> Array:
    """The radius's density, spread over a half circle."""
    point = x - _shift(theta) - [OFFSET, 0]
    radius = np.hypot(*point.T)
    logs = -0.5 * ((radius - RADIUS) / RADIUS_SD) ** 2 - np.log(radius)
    return np.where(point[:, 0] >= 0, logs, -np.inf)


def posterior(x: Array, n: int, rng: np.random.Generator) -> Array:
    """Run the simulator backwards. The shift preserves area, so the draws need no weights."""

    def propose(count: int) -> Array:
        shift = x - _crescent(count, rng)
        folded, across = shift[shift[:, 0] <= 0].T
        along = folded * rng.choice([-1, 1], len(folded))
        return np.column_stack([along - across, along + across]) / np.sqrt(2)

    return draws_within(PRIOR, propose, n)


def _shift(theta: Array) -> Array:
    along, across = theta[:, 0] + theta[:, 1], theta[:, 1] - theta[:, 0]
    return np.asarray(np.column_stack([-np.abs(along), across]) / np.sqrt(2))


def _crescent(n: int, rng: np.random.Generator) -> Array:
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(RADIUS, RADIUS_SD, n)
    return np.column_stack([radius * np.cos(angle) + OFFSET, radius * np.sin(angle)])


TASK = Task(
    "two_moons", numbered(2), PRIOR, simulate, posterior, SbibmFiles("two_moons"), log_likelihood
)
