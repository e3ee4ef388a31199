"""`gibbs`, against SciPy's linear programming and its guarantee in each group."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from method_kit import AWKWARD, Problem, covered_in_turn, fit
from scipy.optimize import linprog

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.quantile_regression import QuantileRegression, fitted_at_infinity

TILTED = Problem(tilt=1.0, slope=1.0)
GROUPS = ("low=x0 < -0.3", "high=x0 >= -0.3", "left=x1 < 0")


def calibrated(rows, **options):
    return fit("gibbs", rows, **options).rule


@pytest.mark.parametrize("level", [0.3, 0.9])
@pytest.mark.parametrize("p", [1, 2, 6])
def test_the_simplex_agrees_with_linprog(p, level):
    rng = np.random.default_rng(p)
    design = np.column_stack([np.ones(72), rng.standard_t(3, (72, p - 1))])
    design[-1, 1:] *= 1000
    (design, added), response = np.split(design, [60]), rng.standard_t(2, 60)
    found = fitted_at_infinity(QuantileRegression(design, response, level).solve(), added)
    for row, value in zip(added, found, strict=True):
        dual = linprog(-response, A_eq=design.T, b_eq=-level * row, bounds=(level - 1, level))
        assert value == (pytest.approx(-dual.eqlin.marginals @ row) if dual.success else np.inf)
    assert np.isinf(found[-1]) == (p > 1)


@pytest.mark.parametrize("name", ["plain", "tied", "repeated rows", "some infinite"])
def test_of_any_rows_enough_are_covered_in_every_group(name):
    rows = AWKWARD.get(name, lambda r: r)(TILTED.rows(120, 0))
    groups = ("right=x0 > 0",) if name == "repeated rows" else GROUPS
    rows = replace(rows, x=TILTED.rows(120, 0).x)
    inside = covered_in_turn(rows, functools.partial(calibrated, groups=groups))
    members = calibrated(rows, groups=groups).design[:, : 1 + len(groups)].T.astype(bool)
    for group in members:
        assert inside[group].mean() >= 0.9
        # No more than one row per coefficient is covered beyond need.
        assert name != "plain" or inside[group].sum() <= 0.9 * group.sum() + 6


@pytest.mark.parametrize("n", [9, 19, 24, 100])
def test_with_constant_features_it_is_the_conformal_order_statistic(n):
    rows = replace(TILTED.rows(1, 0).take(np.zeros(n, dtype=int)), score=TILTED.rows(n, 1).score)
    expected = fit("global", rows).rule.cutoffs(rows, 0.1)
    np.testing.assert_allclose(calibrated(rows).cutoffs(rows, 0.1), expected, rtol=1e-5, atol=1e-5)


def test_a_group_gets_its_coverage_where_the_overall_cutoff_fails_it():
    rows, test = TILTED.rows(2000, 0), TILTED.rows(1000, 1)
    low = test.x[:, 0] < -0.3
    without, within = (
        TILTED.coverage(test, calibrated(rows, groups=groups).cutoffs(test, 0.1))[low].mean()
        for groups in ((), GROUPS)
    )
    assert without < 0.8
    assert within == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 700))


def test_a_combination_of_groups_that_was_never_seen_gets_everything():
    rule = calibrated(TILTED.rows(100, 0), groups=("a=x0 < 0", "b=x0 < 0 or x0 > 5"))
    test = replace(TILTED.rows(2, 1), x=np.array([[0.5, 0, 0], [6, 0, 0]], dtype=np.float32))
    assert np.isinf(rule.cutoffs(test, 0.1)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (("rare=x0 > 0.97",), "at least 9 rows, but the group rare has"),
        (("a=x0 + 1",), "must be a condition"),
        (("a=mass < 1",), "not one of the columns"),
        (("x0 < 1",), "name=expression"),
        (("a=x0 < 0", "a=x1 < 0"), "given twice"),
        (tuple(f"g{i}=x0 < 0" for i in range(101)), "the limit is 100"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(InputError, match=message):
        calibrated(TILTED.rows(100, 0), groups=groups).leaves(0.1)


def test_groups_need_the_columns_of_x():
    with pytest.raises(InputError, match="only the embedding"):
        calibrated(AWKWARD["no x"](TILTED.rows(50, 0)), groups=GROUPS)
