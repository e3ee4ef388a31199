"""`rectified`, against the Beta law and a problem whose conditional coverage is known."""

from dataclasses import replace

import numpy as np
import pytest
from method_kit import Problem, fit
from scipy import stats

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.conformal import split_rows
from cp4sbi_cli.methods.excess import Excess
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.scaling import Scaling

TILTED = Problem(tilt=0.6, slope=1.0)


def coverages(n, repeats, **options):
    test = TILTED.rows(1000, 1000)
    rules = (fit("rectified", TILTED.rows(n, seed), **options).rule for seed in range(repeats))
    return np.array([TILTED.coverage(test, rule.cutoffs(test, 0.1)).mean() for rule in rules])


def test_coverage_follows_the_beta_law():
    assert stats.kstest(coverages(64, 60, split=0.625), stats.beta(23, 2).cdf).pvalue > 1e-3


def test_cross_fitting_covers_and_beats_the_split():
    found = coverages(300, 8, cross_fit=True).mean()
    assert found == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 300 / 8))
    assert TILTED.error("rectified", 400, 4, cross_fit=True) < TILTED.error("rectified", 400, 4)


def test_the_shape_ignores_the_rows_that_set_the_cutoff():
    rows = TILTED.rows(300, 0)
    cuts = np.isin(rows.score, split_rows(rows, 0.5, Options())[1].score)
    altered = replace(rows, score=rows.score + 5 * cuts, x=rows.x + cuts[:, None])
    first, second = (fit("rectified", r).rule.shape.state()[1] for r in (rows, altered))
    assert all(np.array_equal(first[name], second[name]) for name in first)


def test_with_many_rows_most_of_the_error_goes():
    assert TILTED.error("rectified", 8000, 1) < 0.3 * TILTED.error("cdf", 8000, 1)


def test_few_rows_fall_back_unless_a_split_was_asked_for():
    assert "Chose cdf" in fit("rectified", TILTED.rows(9, 0)).notes[0]
    assert fit("rectified", TILTED.rows(150, 0), alpha=0.01).rule.leaves(0.01)[0].size == 99
    with pytest.raises(InputError, match="takes 30 rows, and 10 are set aside"):
        fit("rectified", TILTED.rows(100, 0), split=0.1)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("log_density", [False, True])
def test_the_excess_inverts_from_above(logarithmic, log_density):
    rows = replace(TILTED.rows(200, 0), log_density=log_density)
    excess = replace(Excess.at(0.1), logarithmic=logarithmic)
    back = excess.score(rows, excess.of(rows))
    assert (back >= rows.score).all()
    np.testing.assert_allclose(back, rows.score, atol=1e-4)
    np.testing.assert_allclose(
        excess.score(rows, np.zeros(200)), excess.own_cutoff(rows), atol=1e-5
    )


def test_scaling_makes_skewed_columns_nearly_normal_and_keeps_binary_ones():
    normal = np.random.default_rng(0).normal(size=2000)
    columns = np.column_stack([1e-30 * np.exp(normal), normal > 1, np.full(2000, 7.0)])
    skewed, binary, constant = Scaling.normalising(columns)(columns).T
    assert np.corrcoef(skewed, normal)[0, 1] > 0.99
    assert np.corrcoef(binary, normal > 1)[0, 1] == pytest.approx(1)
    assert not constant.any()
