import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.metrics.conditional import conditional_mae, true_coverage
from cp4sbi_cli.metrics.estimate import mean, median, share
from cp4sbi_cli.metrics.volume import median_log_volume


@pytest.mark.parametrize(("hits", "n"), [(0, 5), (5, 5), (1, 1), (1803, 2000)])
def test_shares_have_scipys_exact_interval(hits, n):
    assert share(hits, n).interval == pytest.approx(stats.binomtest(hits, n).proportion_ci())


def test_means_have_students_interval():
    values = np.random.default_rng(0).normal(size=12)
    assert mean(values).interval == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    assert mean(values[:1]).interval is None


@pytest.mark.parametrize("n", [6, 7, 30, 101])
def test_medians_have_scipys_interval(n):
    values = np.random.default_rng(n).lognormal(size=n)
    assert median(values).value == pytest.approx(np.median(values))
    assert median(values).interval == tuple(stats.quantile_test(values).confidence_interval())
    assert median(values[:5]).interval is None


def test_a_draw_on_the_cutoff_is_covered():
    scores = np.array([[1.0, 2.0, 3.0, np.inf], [1.0, 2.0, 3.0, 4.0]])
    coverage = true_coverage(scores, np.array([2.0, 9.0]))
    assert coverage.tolist() == [0.5, 1.0]
    assert conditional_mae(coverage, 0.1).value == pytest.approx(0.25)


def test_unknown_volumes_count_as_large_and_widen_the_interval():
    logs = np.concatenate([np.arange(80.0), np.full(20, np.nan)])
    found = median_log_volume(logs)
    assert (found.value, found.interval) == (49.5, (19.0, 60.0))
    assert median_log_volume(logs[65:]) is None
    assert median_log_volume(np.array([1.0, np.inf, np.inf])).value == np.inf
