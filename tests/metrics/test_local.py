"""ERT and the worst slab, on outcomes whose chance of being covered is known."""

import numpy as np
import pytest

from cp4sbi_cli.methods.scaling import ranks
from cp4sbi_cli.metrics.ert import ert
from cp4sbi_cli.metrics.slab import Slabs

NAMES = [f"x{i}" for i in range(6)]


def outcomes(chance, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, len(NAMES)))
    return x, rng.random(n) < chance(x)


def test_both_find_a_planted_failure_that_overall_coverage_hides():
    x, inside = outcomes(lambda x: np.where(x[:, 3] > 0.6, 0.66, 0.96), 4000, 0)
    # Units and outliers must play no part.
    x[:, 0] = 1e9 / x[:, 0]
    assert inside.mean() == pytest.approx(0.9, abs=0.015)
    low, high = ert(ranks(x), inside, 0.1, 0).interval
    assert 0.06 < low < 0.2 * 0.24 + 0.8 * 0.06 < high
    slab = Slabs.of(x, NAMES, 0).worst(inside)
    assert "x3" in slab.rule and "rank" not in slab.rule
    assert slab.coverage.interval[0] < 0.66 < slab.coverage.interval[1] < 0.8


def test_an_oblique_failure_is_found_and_its_columns_are_named():
    x, inside = outcomes(lambda x: np.where(x[:, 1] - x[:, 4] > 0.8, 0.5, 0.98), 6000, 1)
    slab = Slabs.of(x, NAMES, 0).worst(inside)
    assert "rank(x1)" in slab.rule and "rank(x4)" in slab.rule
    assert slab.coverage.value < 0.65


def test_both_stay_quiet_where_coverage_is_even():
    errors, slabs = [], []
    for seed in range(30):
        x, inside = outcomes(lambda x: 0.9, 600, seed)
        errors.append(ert(ranks(x), inside, 0.1, seed))
        slabs.append(Slabs.of(x, NAMES, seed).worst(inside))
    # Predicting, or searching, on the rows that are measured would bias either by far more.
    assert abs(np.mean([e.value for e in errors])) < 3 * np.sqrt(2 * 0.09 / 600 / 30)
    assert np.mean([s.coverage.value for s in slabs]) > 0.9 - 3 * np.sqrt(0.09 / 40 / 30)
    assert sum(e.interval[0] > 0 for e in errors) <= 3
    assert sum(s.coverage.interval[1] < 0.9 for s in slabs) <= 3


def test_rows_without_a_miss_leave_ert_uncertain():
    x, _ = outcomes(lambda x: 1, 100, 0)
    assert ert(ranks(x), np.ones(100, bool), 0.01, 0).interval[0] < 0


def test_erts_interval_has_twice_the_variance_of_independent_rows():
    x, inside = outcomes(lambda x: 0.9, 400, 0)
    low, high = ert(ranks(x), inside, 0.1, 0).interval
    assert (high - low) / 2 == pytest.approx(1.966 * np.sqrt(2 * 0.09 / 400), rel=0.12)


@pytest.mark.parametrize(
    ("column", "rule"),
    [
        (lambda bad: np.where(bad, np.nan, np.arange(len(bad))), "x0 is NaN"),
        (lambda bad: 3.0 * bad, "x0 = 3"),
        (lambda bad: np.zeros(len(bad)), "all x"),
    ],
)
def test_slabs_of_padded_discrete_and_constant_columns(column, rule):
    rng = np.random.default_rng(0)
    bad = rng.permutation(1000) < 250
    inside = rng.random(1000) < np.where(bad, 0.4, 1.0)
    assert Slabs.of(column(bad)[:, None], NAMES[:1], 0).worst(inside).rule == rule


def test_slabs_are_found_in_a_sorted_file():
    x = np.linspace(0, 1, 1000)[:, None]
    assert Slabs.of(x, NAMES[:1], 0).worst(x[:, 0] < 0.8).coverage.value == 0
