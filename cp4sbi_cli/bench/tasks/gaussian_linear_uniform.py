"""Gaussian linear uniform: the mean of a 10-D normal, under a box prior."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import cube
from cp4sbi_cli.bench.task import SbibmFiles, Task, numbered
from cp4sbi_cli.bench.tasks.gaussian_linear import VARIANCE, log_likelihood, simulate

PRIOR = cube(1.0, 10)


def posterior(x: Array, n: int, rng: np.random.Generator) -> Array:
    """Independent normals around x, cut to the box."""
    from scipy.stats import truncnorm

    sd = np.sqrt(VARIANCE)
    low, high = (PRIOR.low - x) / sd, (PRIOR.high - x) / sd
    return truncnorm.ppf(rng.random((n, len(x))), low, high, loc=x, scale=sd)


TASK = Task(
    "gaussian_linear_uniform",
    numbered(10),
    PRIOR,
    simulate,
    posterior,
    SbibmFiles("gaussian_linear_uniform"),
    log_likelihood,
)
