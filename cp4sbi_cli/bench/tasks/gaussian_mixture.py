"""Gaussian mixture: a wide and a narrow normal with one mean.

This is the paper's variant, with a smaller box and the mean scaled. sbibm's files do not apply.
"""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import cube, normal_log_density
from cp4sbi_cli.bench.task import Task, draws_within, numbered

PRIOR = cube(3.0, 2)
GAIN = 0.8
SDS = (1.0, 0.1)


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """0.8·θ plus noise from either component."""
    return GAIN * theta + _noise(len(theta), rng)


def log_likelihood(theta: Array, x: Array) -> Array:
    """That of the noise."""
    return np.asarray(np.logaddexp(*(normal_log_density(x - GAIN * theta, sd) for sd in SDS)))


def posterior(x: Array, n: int, rng: np.random.Generator) -> Array:
    """The same mixture around x / 0.8, cut to the box."""
    return draws_within(PRIOR, lambda count: (x - _noise(count, rng)) / GAIN, n)


def _noise(n: int, rng: np.random.Generator) -> Array:
    return rng.choice(SDS, (n, 1)) * rng.standard_normal((n, 2))


TASK = Task(
    "gaussian_mixture", numbered(2), PRIOR, simulate, posterior, log_likelihood=log_likelihood
)
