"""The solvers on exact fields, whose draws have a known law."""

import numpy as np
import pytest
from scipy import special, stats

from cp4sbi_cli.posteriors.vector_fields.process import PACES, Grid, Process
from cp4sbi_cli.posteriors.vector_fields.solver import probability_flow, reverse_sde

SOLVERS = {"sde": reverse_sde, "ode": probability_flow}
N = 20_000


def process_of(family, spread):
    times = special.expit(np.linspace(20, -20, 2000))
    if family == "exploding":
        lowest, highest = 1e-4 * spread.min(), 1e3 * spread.max()
        table = Grid(times, np.ones_like(times), lowest * (highest / lowest) ** times)
    else:
        table = Grid(times, 1 - times, times)
    centre = 5 * spread
    return Process(table, centre, spread, table.signal[0] * centre, table.noise[0] + 0 * spread)


def solve(sampler, family, spread, offsets, weights, width, steps=None):
    """Draws of a mixture of normals in each column, in units of the prior's width."""
    process = process_of(family, np.array(spread, float))
    grid = process.grid(steps or process.enough_steps(PACES[sampler]), PACES[sampler])
    means = (process.centre + np.outer(offsets, process.spread))[..., None]
    variance = (width * process.spread[:, None]) ** 2

    def denoise(theta, k):
        total = grid.signal[k] ** 2 * variance + grid.noise[k] ** 2
        gaps = theta - grid.signal[k] * means
        shares = special.softmax(np.log(weights)[:, None, None] - gaps**2 / (2 * total), axis=0)
        return (shares * (means + grid.signal[k] * variance / total * gaps)).sum(axis=0)

    draws = SOLVERS[sampler](process, grid).sample(denoise, N, np.random.default_rng(0))
    return (draws - process.centre) / process.spread


@pytest.mark.parametrize("sampler", SOLVERS)
@pytest.mark.parametrize("family", ["exploding", "flow"])
@pytest.mark.parametrize("spread", [[1], [1e-3], [0.02, 30]])
@pytest.mark.parametrize("width", [1, 0.1, 0.01])
def test_default_steps_give_a_normal_its_mean_and_width(sampler, family, spread, width):
    draws = (solve(sampler, family, spread, [0.5], [1], width) - 0.5) / width
    # Four standard errors, and what the solver is allowed.
    assert np.abs(draws.mean(axis=0)).max() < 4 / N**0.5 + 0.02
    assert np.abs(draws.std(axis=0) - 1).max() < 4 / (2 * N) ** 0.5 + 0.02


@pytest.mark.parametrize("sampler", SOLVERS)
def test_more_steps_converge_to_a_mixture(sampler):
    def fit(steps):
        draws = solve(sampler, "exploding", [1], [-1, 0.5], [0.3, 0.7], 0.05, steps)[:, 0]
        law = lambda t: stats.norm.cdf(t[:, None], [-1, 0.5], 0.05) @ [0.3, 0.7]  # noqa: E731
        return stats.kstest(draws, law)

    assert fit(4).pvalue < 1e-6
    assert fit(None).statistic < 0.03
    assert fit(80).pvalue > 1e-3
