"""SIR: the contact and recovery rates of an epidemic, from ten surveys."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.populations import log_paths
from cp4sbi_cli.bench.priors import LogNormal
from cp4sbi_cli.bench.task import SbibmFiles, Task, are_counts, integrate

_POPULATION, _SURVEYED = 1e6, 1000
DAYS = 17.0 * np.arange(10)
_LOG_START = np.log([1 - 1 / _POPULATION, 1 / _POPULATION])


def infected_share(theta: Array) -> Array:
    """(n, 2) → (n, 10) I/N on the survey days."""
    beta, gamma = theta.T

    # In logarithms, since I/N runs over many orders of magnitude.
    def slope(log_shares: Array) -> Array:
        susceptible, infected = np.exp(log_shares)
        return np.array([-beta * infected, beta * susceptible - gamma])

    start = _LOG_START[:, None].repeat(len(theta), axis=1)
    return np.exp(integrate(slope, start, DAYS)[1])


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """How many of 1,000 people are infected on each survey day."""
    return rng.binomial(_SURVEYED, infected_share(theta).clip(0, 1)).astype(float)


def log_likelihood(theta: Array, x: Array) -> Array:
    """Binomial on each day."""
    if not are_counts(x, _SURVEYED):
        return np.full(len(theta), -np.inf)
    beta, gamma = theta.T
    logs = log_paths(np.array([0 * gamma, -gamma]), np.array([-beta, beta]), _LOG_START, DAYS)[1]
    return np.asarray(x @ logs + (_SURVEYED - x) @ np.log1p(-np.exp(logs)))


PRIOR = LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2]))
TASK = Task(
    "sir",
    ("beta", "gamma"),
    PRIOR,
    simulate,
    sbibm=SbibmFiles("sir"),
    log_likelihood=log_likelihood,
)
