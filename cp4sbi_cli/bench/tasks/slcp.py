"""SLCP: a simple likelihood with a complex, four-mode posterior."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import cube
from cp4sbi_cli.bench.task import SbibmFiles, Task, numbered

_JITTER = 1e-6


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """Four points of a 2-D normal whose mean and covariance θ sets, point after point."""
    first, second, cross = _covariance(theta)
    covariance = np.array([[first, cross], [cross, second]]).T
    noise = rng.standard_normal((len(theta), 4, 2)) @ np.linalg.cholesky(covariance).swapaxes(
        -1, -2
    )
    return (theta[:, None, :2] + noise).reshape(-1, 8)


def log_likelihood(theta: Array, x: Array) -> Array:
    """It sees θ₃ and θ₄ only squared, which makes the four modes."""
    first, second, cross = _covariance(theta)
    u, v = x[0::2, None] - theta[:, 0], x[1::2, None] - theta[:, 1]
    determinant = first * second - cross**2
    squares = (second * u**2 - 2 * cross * u * v + first * v**2).sum(axis=0) / determinant
    return np.asarray(-squares / 2 - 2 * np.log(determinant))


def _covariance(theta: Array) -> tuple[Array, Array, Array]:
    """The two variances of a point, and its covariance."""
    first_sd, second_sd = theta[:, 2] ** 2, theta[:, 3] ** 2
    cross = np.tanh(theta[:, 4]) * first_sd * second_sd
    return first_sd**2 + _JITTER, second_sd**2 + _JITTER, cross


TASK = Task(
    "slcp",
    numbered(5),
    cube(3.0, 5),
    simulate,
    sbibm=SbibmFiles("slcp"),
    log_likelihood=log_likelihood,
    mirrored=(2, 3),
)
