"""Gaussian linear: the mean of a 10-D normal, under a normal prior."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import Normal, normal_log_density
from cp4sbi_cli.bench.task import SbibmFiles, Task, numbered

VARIANCE = 0.1  # of the prior and of the noise alike


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """θ plus noise."""
    return rng.normal(theta, np.sqrt(VARIANCE))


def log_likelihood(theta: Array, x: Array) -> Array:
    """That of the noise."""
    return normal_log_density(x - theta, np.sqrt(VARIANCE))


def posterior(x: Array, n: int, rng: np.random.Generator) -> Array:
    """Prior and likelihood weigh the same, which halves both x and the variance."""
    return rng.normal(x / 2, np.sqrt(VARIANCE / 2), (n, len(x)))


TASK = Task(
    "gaussian_linear",
    numbered(10),
    Normal(VARIANCE * np.eye(10)),
    simulate,
    posterior,
    SbibmFiles("gaussian_linear"),
    log_likelihood,
)
