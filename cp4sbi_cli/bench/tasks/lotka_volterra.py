"""Lotka–Volterra: four rates of a predator and its prey, from ten noisy counts of each."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.populations import log_paths
from cp4sbi_cli.bench.priors import LogNormal, normal_log_density
from cp4sbi_cli.bench.task import SbibmFiles, Task, integrate

TIMES = 2.1 * np.arange(10)
_NOISE_SD = 0.1
_LOG_START, _LOG_RANGE = np.log([30.0, 1.0]), np.log([1e-10, 1e4])


def log_populations(theta: Array) -> Array:
    """(n, 4) → (n, 20) the logarithms of ten prey values, then of ten predator values."""
    alpha, beta, gamma, delta = theta.T

    # In logarithms, a population that nearly dies out keeps its precision and its sign.
    def slope(logs: Array) -> Array:
        prey, predators = np.exp(logs)
        return np.array([alpha - beta * predators, delta * prey - gamma])

    start = _LOG_START[:, None].repeat(len(theta), axis=1)
    return np.hstack(list(integrate(slope, start, TIMES))).clip(*_LOG_RANGE)


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """The populations with log-normal noise."""
    return rng.lognormal(log_populations(theta), _NOISE_SD)


def log_likelihood(theta: Array, x: Array) -> Array:
    """That of log x."""
    if (x <= 0).any():
        return np.full(len(theta), -np.inf)
    alpha, beta, gamma, delta = theta.T
    logs = log_paths(np.array([alpha, -gamma]), np.array([-beta, delta]), _LOG_START, TIMES)
    return normal_log_density(np.log(x) - np.vstack(list(logs)).T.clip(*_LOG_RANGE), _NOISE_SD)


TASK = Task(
    "lotka_volterra",
    ("alpha", "beta", "gamma", "delta"),
    LogNormal(np.array([-0.125, -3, -0.125, -3]), np.full(4, 0.5)),
    simulate,
    sbibm=SbibmFiles("lotka_volterra"),
    log_likelihood=log_likelihood,
)
