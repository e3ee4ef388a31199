import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, mahalanobis

from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.scores.summaries import kept_x, summarise_scores
from cp4sbi_cli.scores.table import SCORES

SAMPLE_BASED = ["kde", "kde-adaptive", "symmetric", "quantile", "pcp"]


def fitted(name, draws, **options):
    name, _, bandwidth = name.partition("-")
    return SCORES[name](Evidence(np.zeros(1), draws, bandwidth=bandwidth or "scott", **options))


def correlated(n, dim, seed=0):
    mixing = np.random.default_rng(dim).normal(size=(dim, dim)) + 2 * np.eye(dim)
    return np.random.default_rng(seed).standard_t(5, size=(n, dim)) @ mixing + 100


@pytest.mark.parametrize("dim", [1, 2, 5, 10])
def test_kde_equals_scipy_near_and_far(dim):
    draws, points = correlated(1000, dim), correlated(200, dim, seed=1)
    points[100:] = 100 + (points[100:] - 100) * np.linspace(1, 8, 100)[:, None]
    expected = -stats.gaussian_kde(draws.T).logpdf(points.T)
    np.testing.assert_allclose(fitted("kde", draws)(points), expected, atol=1e-3, rtol=0)


def test_symmetric_is_the_mahalanobis_distance():
    draws, points = correlated(500, 3), correlated(5, 3, seed=1)
    inverse = np.linalg.inv(np.cov(draws.T))
    expected = [mahalanobis(point, draws.mean(axis=0), inverse) for point in points]
    np.testing.assert_allclose(fitted("symmetric", draws)(points), expected, rtol=1e-6)


def test_quantile_in_one_dimension_is_the_distance_past_the_tails():
    score = fitted("quantile", np.arange(101.0)[:, None], tails=(0.1, 0.8))
    np.testing.assert_allclose(score(np.array([[4.0], [10], [50], [83]])), [6, 0, -30, 3])


def test_pcp_is_the_standardised_distance_to_the_nearest_draw():
    draws, points = correlated(300, 3), correlated(20, 3, seed=1)
    expected = cdist(points, draws, "seuclidean", V=draws.var(axis=0, ddof=1)).min(axis=1)
    np.testing.assert_allclose(fitted("pcp", draws)(points), expected)


@pytest.mark.parametrize("name", SAMPLE_BASED)
def test_units_do_not_matter(name):
    draws, points = correlated(400, 2), correlated(50, 2, seed=1)
    units = np.array([1e-9, 1e3])
    shift = np.log(units).sum() if "kde" in name else 0
    scaled = fitted(name, draws * units)(points * units)
    np.testing.assert_allclose(scaled - shift, fitted(name, draws)(points), atol=1e-4)


@pytest.mark.parametrize("name", SAMPLE_BASED)
@pytest.mark.parametrize("value", [0.0, 0.1, 1e6])
def test_a_constant_column_is_ignored_until_a_point_leaves_it(name, value):
    draws, points = correlated(400, 2), correlated(50, 2, seed=1)
    score = fitted(name, np.column_stack([draws, np.full(400, np.float32(value))]))
    on = score(np.column_stack([points, np.full(50, value)]))
    off = score(np.column_stack([points, np.full(50, 2 * value + 1)]))
    assert stats.spearmanr(on, fitted(name, draws)(points)).statistic > 0.95
    assert np.isfinite(off).all() and off.min() > on.max()


@pytest.mark.parametrize("name", SAMPLE_BASED)
def test_collinear_and_identical_draws_give_finite_ordered_scores(name):
    line = np.random.default_rng(0).normal(size=(200, 1)) * [1, 2]
    for draws in (line, np.tile([0.0, 0.0], (200, 1))):
        centre, away = fitted(name, draws)(np.array([[0.0, 0.0], [5.0, -5.0]]))
        assert np.isfinite(away) and centre < away


@pytest.mark.parametrize("name", SAMPLE_BASED)
def test_equal_discrete_points_tie_exactly_in_any_batch(name):
    draws = np.random.default_rng(0).integers(0, 4, (500, 3)).astype(float)
    score = fitted(name, draws)
    together = score(draws)
    assert [score(draws[i : i + 1])[0] for i in range(60)] == together[:60].tolist()


def test_the_densitys_variance_survives_where_the_density_overflows():
    scores = np.random.default_rng(0).exponential(size=(1, 500))
    summary = summarise_scores(np.array([-999.0]), scores - 1000, log_density=True)
    assert summary["log_variance"][0] == pytest.approx(np.log(np.exp(-scores).var()) + 2000)
    assert summary["rank"][0] == (scores < 1).sum()


def test_long_x_is_kept_as_means_of_its_stretches():
    x = np.arange(2 * 1024, dtype=np.float32).reshape(2, 32, 32)
    np.testing.assert_allclose(kept_x(x, embedded=False), x.reshape(2, 256, 4).mean(axis=2))
    assert kept_x(x, embedded=True).shape == (2, 0)
