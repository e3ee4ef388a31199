"""SLCP with distractors: its 8 values shuffled among 92 of heavy-tailed noise."""

import functools

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.task import SbibmFiles, Task
from cp4sbi_cli.bench.tasks import slcp

_NOISE_DIM, _COMPONENTS, _DEGREES = 92, 20, 2


@functools.cache
def constants() -> tuple[Array, Array, Array]:
    """The noise's locations (20, 92) and scale factors (20, 92, 92), and the columns' order."""
    fixed = np.random.RandomState(42)  # the benchmark defines them by this legacy stream
    locations = 15 * fixed.normal(size=(_COMPONENTS, _NOISE_DIM))
    factors = np.empty((_COMPONENTS, _NOISE_DIM, _NOISE_DIM))
    for factor in factors:
        factor[:] = np.tril(fixed.normal(size=factor.shape))
        factor += np.diag(np.exp(fixed.normal(size=_NOISE_DIM)))
    return locations, 3 * factors, fixed.permutation(8 + _NOISE_DIM)


def simulate(theta: Array, rng: np.random.Generator) -> Array:
    """SLCP's values and a draw from a mixture of 20 multivariate t, columns permuted."""
    locations, factors, order = constants()
    n = len(theta)
    component = rng.integers(_COMPONENTS, size=n)
    noise = rng.standard_normal((n, _NOISE_DIM))
    noise /= np.sqrt(rng.chisquare(_DEGREES, (n, 1)) / _DEGREES)
    for k in range(_COMPONENTS):
        noise[component == k] = locations[k] + noise[component == k] @ factors[k].T
    return np.hstack([slcp.simulate(theta, rng), noise])[:, order]


def log_likelihood(theta: Array, x: Array) -> Array:
    """SLCP's, of its own values: the noise does not depend on θ."""
    return slcp.log_likelihood(theta, x[np.argsort(constants()[2])[:8]])


TASK = Task(
    "slcp_distractors",
    slcp.TASK.names,
    slcp.TASK.prior,
    simulate,
    sbibm=SbibmFiles("slcp", "observation_distractors.csv"),
    log_likelihood=log_likelihood,
    mirrored=slcp.TASK.mirrored,
)
