"""Thinning stored draws, and dividing them between a score and its ranks."""

import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.posteriors.stored import stored_draws


def walkers(rng, steps=250, count=32):
    """(steps, count, 2) walkers that reject two moves in three, half of them in each mode."""
    fresh = np.repeat([-3.0, 3.0], count // 2)[:, None] + 0.3 * rng.normal(size=(steps, count, 2))
    last_move = np.maximum.accumulate(
        np.arange(steps)[:, None] * (rng.random((steps, count)) < 0.3)
    )
    return fresh[last_move, np.arange(count)]


def thinned(draws, n, n_fit):
    drawn = stored_draws(draws, draws.sum(axis=1), n, n_fit, np.random.default_rng(1))
    np.testing.assert_array_equal(drawn.log_prob, drawn.theta.sum(axis=1))
    return drawn.theta


@pytest.mark.parametrize("repeats", [True, False])
@pytest.mark.parametrize(("n", "n_fit"), [(500, 250), (250, 0), (8000, 4000), (8000, 0)])
def test_the_order_of_the_draws_changes_nothing(repeats, n, n_fit):
    rng = np.random.default_rng(0)
    chain = walkers(rng)
    chain += 0 if repeats else 1e-6 * rng.normal(size=chain.shape)
    flat = chain.reshape(-1, 2)
    chosen = thinned(flat, n, n_fit)
    by_walker, by_value = chain.swapaxes(0, 1).reshape(-1, 2), flat[np.argsort(flat[:, 1])]
    for other in (by_walker, by_value, rng.permutation(flat)):
        np.testing.assert_array_equal(thinned(other, n, n_fit), chosen)
    for half in np.split(chosen, 2):
        # Four standard errors, of draws that come about six at a time.
        assert abs((half[:, 0] > 0).mean() - 0.5) < 2 * (6 / len(half)) ** 0.5


def test_a_chains_repeats_are_not_ranked_against_themselves():
    fit, ranked = np.split(thinned(walkers(np.random.default_rng(0)).reshape(-1, 2), 6000, 3000), 2)
    assert len(np.intersect1d(fit[:, 0], ranked[:, 0])) <= 1


@pytest.mark.parametrize("grid", [np.arange(40), 0.1 * np.arange(40), np.geomspace(1, 99, 5)])
def test_every_value_of_a_discrete_parameter_is_on_both_sides(grid):
    draws = np.sort(np.random.default_rng(0).choice(grid, 4000))[:, None]
    halves = np.split(thinned(draws, 2000, 1000), 2)
    assert stats.chi2_contingency([(half == grid).sum(axis=0) for half in halves]).pvalue > 1e-3
