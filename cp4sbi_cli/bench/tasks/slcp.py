"""SLCP: a simple likelihood with a complex, four-mode posterior."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import cube
from cp4sbi_cli.bench.task import SbibmFiles, Task, numbered

_JITTER = 1e-6


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """Four points of a 2-D normal whose mean and covariance θ sets, point after point."""
    first_sd, second_sd = theta[:, 2] ** 2, theta[:, 3] ** 2
    cross = np.tanh(theta[:, 4]) * first_sd * second_sd
    covariance = np.array([[first_sd**2, cross], [cross, second_sd**2]]).T + _JITTER * np.eye(2)
    noise = rng.standard_normal((len(theta), 4, 2)) @ np.linalg.cholesky(covariance).mT
    return (theta[:, None, :2] + noise).reshape(-1, 8)


TASK = Task("slcp", numbered(5), cube(3.0, 5), simulate, sbibm=SbibmFiles("slcp"))
