from dataclasses import replace

import numpy as np
import pytest
from method_kit import Problem, fit
from scipy import stats

from cp4sbi_cli.methods.protocol import Leaf
from cp4sbi_cli.methods.quantile import conformal_rank
from cp4sbi_cli.metrics.coverage import Tally, covered, tallies
from cp4sbi_cli.metrics.law import MissLaw


def leaf(size, alpha=0.1, confidence=None):
    return Leaf("all x", size, conformal_rank(size, alpha, confidence), 0.0, "score")


def test_one_leaf_is_beta_binomial():
    law, hits = MissLaw([leaf(500)], [800], 0.1), stats.betabinom(800, 451, 50)
    misses = np.arange(90, 170)
    np.testing.assert_allclose(law.p_values()[misses], hits.cdf(800 - misses), rtol=1e-8)
    assert law.band() == pytest.approx(hits.ppf([0.025, 0.975]) / 800)


def test_leaves_add_as_simulated_conformal_cutoffs_do():
    sizes, tested, runs = [40, 150, 19, 77, 60], [300, 100, 50, 0, 200], 20_000
    rng, misses = np.random.default_rng(0), 0
    for n, m in zip(sizes, tested, strict=True):
        cutoff = np.sort(rng.random((runs, n)), axis=1)[:, conformal_rank(n, 0.1) - 1]
        misses += rng.binomial(m, 1 - cutoff)
    p_values = MissLaw([leaf(n) for n in sizes], tested, 0.1).p_values()
    for count in (80, 95, 110):
        assert stats.binomtest(int((misses >= count).sum()), runs, p_values[count]).pvalue > 1e-3


def test_a_rule_without_calibration_rows_has_test_noise_only():
    law = MissLaw([Leaf("all x", 0, None, 0.9, "posterior mass")], [400], 0.1)
    assert law.p_values()[55] == pytest.approx(stats.binom.sf(54, 400, 0.1))


def test_a_rule_without_a_rank_still_has_calibration_noise():
    ranked, unranked = leaf(99), Leaf("all x", 99, None, 0.9, "posterior mass")
    first, second = (MissLaw([one], [2000], 0.1).p_values() for one in (ranked, unranked))
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize(
    ("law", "misses"),
    [
        (MissLaw([leaf(5000, confidence=0.99999)], [100_000], 0.1), 9_900),
        (MissLaw([leaf(5000)], [1000], 0.1, flagged=1000), 190),
    ],
)
def test_coverage_above_nominal_never_fails_however_high_the_calibrator_aimed(law, misses):
    tally = Tally(misses, law)
    assert 0.9 < tally.coverage.value < law.band()[0]
    assert tally.p_value > 0.5


def test_the_lowest_passing_coverage_is_where_the_p_value_crosses_the_level():
    law = MissLaw([leaf(300), leaf(200)], [500, 500], 0.1)
    misses = round(1000 * (1 - Tally(0, law).lowest_passing(0.01)))
    assert Tally(misses, law).p_value > 0.01 >= Tally(misses + 1, law).p_value
    assert Tally(0, MissLaw([leaf(300)], [1], 0.1)).lowest_passing(0.01) is None


def test_rows_on_the_cutoff_and_flagged_rows_count_as_covered():
    rows = replace(Problem().rows(19, 0), score=np.arange(19.0))
    rule = fit("global", rows).rule
    rows.flagged[:3] = True
    whole, (part,) = tallies(rule, rows, covered(rule, rows, 0.1), 0.1)
    assert (whole.misses, whole.law.rows, part.law.rows) == (1, 19, 16)
