import numpy as np
import pytest
from marginal_kit import Problem, TwoModes, fit, marginals, observed
from scipy import stats

RNG = np.random.default_rng


def moved(rule, rows, draws):
    return np.array(
        [observed(rule, rows, draws, i).calibrated(draws[i], RNG(i)) for i in range(len(rows))]
    )


@pytest.mark.parametrize(
    "problem",
    [
        Problem(width=0.5, bias=1.0),
        Problem(width=0.6, lean=1.5, tilt=0.4),
        Problem(width=3.0),
        Problem(width=0.5, noise=stats.t(3)),
        Problem(noise=TwoModes()),
    ],
)
def test_calibrated_draws_follow_the_true_marginal(problem):
    rule, (rows, draws) = fit(problem.rows(2000, 0)), problem.sample(50, 1)
    levels = problem.below(rows, moved(rule, rows, draws).transpose(0, 2, 1))
    assert stats.kstest(levels.ravel(), "uniform").statistic < 0.03
    assert np.mean([stats.kstest(own[0], "uniform").statistic for own in levels]) < 0.08


def test_no_draw_is_moved_into_the_gap_between_modes():
    problem = Problem(noise=TwoModes())
    rule, (rows, draws) = fit(problem.rows(600, 0)), problem.sample(20, 1)
    assert np.abs(moved(rule, rows, draws) - 3 * rows.features[:, None, :1]).min() > 1.5


def test_draws_keep_their_order_in_each_column():
    problem = Problem(k=2, width=0.5)
    rule, (rows, draws) = fit(problem.rows(100, 0)), problem.sample(1, 1)
    np.testing.assert_array_equal(moved(rule, rows, draws).argsort(1), draws.argsort(1))


def truncated(n, seed):
    """θ ~ U(0, 4) and x = θ + noise, with a posterior that is half as wide."""
    rng = RNG(seed)
    theta = rng.uniform(0, 4, (n, 1))
    x = theta + 0.7 * rng.normal(size=theta.shape)
    low, high = stats.norm.cdf(-x / 0.35), stats.norm.cdf((4 - x) / 0.35)
    draws = x + 0.35 * stats.norm.ppf(rng.uniform(low, high, (n, 300)))
    draws = draws.clip(1e-9, 4 - 1e-9)[..., None]
    return marginals(theta, draws, x), draws


def test_draws_stay_inside_the_prior_without_piling_up_on_its_edge():
    rule, (rows, draws) = fit(truncated(2000, 0)[0], bounds=(0, 4)), truncated(400, 1)
    values = moved(rule, rows, draws)
    assert values.min() >= 0 and values.max() <= 4
    # Over the prior, right draws follow the prior.
    assert np.mean(np.abs(values - 2) > 1.96) == pytest.approx(0.02, abs=0.012)
    ranks = (values < rows.theta[:, None]).mean(axis=1)[:, 0]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_densities_are_those_of_the_draws():
    problem = Problem(width=0.5, draws=4000)
    rule, (rows, draws) = fit(Problem(width=0.5).rows(2000, 0)), problem.sample(1, 1)
    (edges,), (density,), (raw,) = observed(rule, rows, draws, 0).densities()
    for found, sd in ((density, 1.0), (raw, 0.5)):
        true = np.diff(stats.norm.cdf(edges, 3 * rows.features[0, 0], sd))
        assert np.abs(found * np.diff(edges) - true).sum() < 0.12
