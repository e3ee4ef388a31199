"""SIR: the contact and recovery rates of an epidemic, from ten surveys."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import LogNormal
from cp4sbi_cli.bench.task import SbibmFiles, Task, integrate

_POPULATION, _SURVEYED = 1e6, 1000
DAYS = 17.0 * np.arange(10)


def infected_share(theta: Array) -> Array:
    """(n, 2) → (n, 10) I/N on the survey days."""
    beta, gamma = theta.T

    # In logarithms, since I/N runs over many orders of magnitude.
    def slope(log_shares: Array) -> Array:
        susceptible, infected = np.exp(log_shares)
        return np.array([-beta * infected, beta * susceptible - gamma])

    start = np.log([[1 - 1 / _POPULATION], [1 / _POPULATION]]).repeat(len(theta), axis=1)
    return np.exp(integrate(slope, start, DAYS)[1])


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """How many of 1,000 people are infected on each survey day."""
    return rng.binomial(_SURVEYED, infected_share(theta).clip(0, 1)).astype(float)


PRIOR = LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2]))
TASK = Task("sir", ("beta", "gamma"), PRIOR, simulate, sbibm=SbibmFiles("sir"))
