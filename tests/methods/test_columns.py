"""Conditions on the columns of x mean what they say, in either precision and at any scale."""

import operator
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from method_kit import Problem, fit

from cp4sbi_cli.expressions import parse
from cp4sbi_cli.methods.groups import members
from cp4sbi_cli.methods.table import read_rule
from cp4sbi_cli.metrics.slab import Slabs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STORED = {
    "float32": lambda x: x.astype(np.float32),
    "float64": lambda x: x,
    "widened": lambda x: x.astype(np.float32).astype(np.float64),
}
TENTHS = [(Fraction(a, 10), Fraction(b, 10)) for a in range(-10, 11) for b in range(10)]
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
UNITS = {"offset": (1.7e9, 1e-2), "tiny": (0, 1e-200), "huge": (0, 1e200), "plain": (0, 1)}


def with_x(x):
    return replace(Problem().rows(len(x), 0), x=x, x_names=("x0", "x1")[: x.shape[1]])


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(
    ("text", "exact", "bound"),
    [
        ("x0", lambda a, b: a, "0.2"),
        ("x0", lambda a, b: a, "0.7"),
        ("abs(x0)", lambda a, b: abs(a), "0.3"),
        ("x0 + x1", lambda a, b: a + b, "0.3"),
        ("x0 - x1 - 0.1", lambda a, b: a - b - Fraction(1, 10), "0"),
        ("x0**2 + x1**2", lambda a, b: a * a + b * b, "0.25"),
        ("hypot(x0, x1)**2", lambda a, b: a * a + b * b, "1"),
        ("max(x0, x1) / 3", lambda a, b: max(a, b) / 3, "1/10"),
        ("floor(10 * x0)", lambda a, b: 10 * a, "7"),
        ("x0 % 0.3", lambda a, b: a % Fraction(3, 10), "0"),
        ("sign(x0 - 0.2)", lambda a, b: np.sign(a - Fraction(1, 5)), "1"),
    ],
)
def test_a_group_holds_the_rows_that_exact_decimals_would(text, exact, bound, stored):
    rows = with_x(STORED[stored](np.array(TENTHS, dtype=float)))
    for sign, name in COMPARISONS.items():
        expected = [getattr(operator, name)(exact(a, b), Fraction(bound)) for a, b in TENTHS]
        assert members(rows, f"g={text} {sign} {bound}").tolist() == expected, sign


@pytest.mark.parametrize(
    ("values", "condition"),
    [
        (np.array([60_000.0, 60_000.001, 60_000.002]), "x0 == 60000.001"),
        (np.array([60_000.1, 60_000.2, 60_000.200001]), "0.1 < x0 - 60000 <= 0.2"),
        (np.array([1_700_000_128.0, 1_700_000_120, np.nan]), "x0 <= 1700000120"),
        (np.array([1e-200, 2e-200, np.inf]), "1e-200 < x0 <= 2e-200"),
        (np.nextafter(np.float32(0.2), np.float32([0, 0.2, 1])), "x0 == 0.2"),
    ],
)
def test_values_that_really_differ_are_told_apart(values, condition):
    assert members(with_x(values[:, None]), f"g={condition}").tolist() == [0, 1, 0]


def test_a_calibrator_keeps_the_groups_that_it_was_made_with():
    rows = with_x(np.resize(np.float32([0.1, 0.2, 0.3]), (90, 1)))
    rule = fit("gibbs", rows, groups=("low=x0 <= 0.2",)).rule
    assert rule.sizes() == {"low": 60}
    settings, arrays = rule.state()
    stored = read_rule((settings, arrays))
    del settings["tolerant"]
    same = stored.cutoffs(rows, 0.1) == read_rule((settings, arrays)).cutoffs(rows, 0.1)
    assert same.tolist() == [True, False, True] * 30


def holds(rule, x):
    """(N,) whether a printed rule is true of each row."""
    text = re.sub(r"(x\d) > (\S+) or NaN", r"\1 > \2 or \1 != \1", rule).replace("≤", "<=")
    text = text.replace("≥", ">=").replace("x0 is NaN", "x0 != x0")
    text = text.replace("x0 is not NaN", "x0 == x0")
    return parse(text, ("x0", "x1", "x2"))(x).astype(bool)


def in_units(rows, name):
    offset, unit = UNITS[name]
    return replace(rows, x=offset + unit * rows.x.astype(np.float64), comparable=False)


@pytest.mark.parametrize("name", [*UNITS, "padded"])
def test_a_trees_rules_as_printed_hold_its_leaves_rows(name):
    plain = Problem(tilt=1).rows(1500, 0)
    rows = in_units(plain, name if name in UNITS else "plain")
    if name == "padded":
        rows.x[rows.x[:, 0] > 0.7, 0] = np.nan
    rule = fit("local-cdf", rows, split=0.5, min_leaf=70).rule
    assert len(rule.rules) > 2 and rule.tree.feature[0] == 0
    for number, text in enumerate(rule.rules):
        np.testing.assert_array_equal(holds(text, rows.x), rule.leaf_of(rows) == number, text)


def test_a_row_on_a_printed_threshold_goes_where_the_rule_says():
    rows = with_x(np.resize(np.float32([0.1, 0.3]), (400, 1)))
    rule = fit("locart", replace(rows, score=rows.score + 50 * rows.x[:, 0]), min_leaf=150).rule
    assert rule.rules == ("x0 ≤ 0.2", "x0 > 0.2")
    assert rule.leaf_of(with_x(np.float32([[0.2]]))).tolist() == [0]


@pytest.mark.parametrize("name", ["offset", "tiny", "huge"])
def test_the_units_of_x_change_nothing_that_is_learned_or_found(name):
    rows = Problem(tilt=1).rows(300, 0)
    both = (in_units(rows, units) for units in ("plain", name))
    found = [fit("rectified", r).rule.cutoffs(r, 0.1) for r in both]
    np.testing.assert_allclose(*found, rtol=0.01)
    x, inside = in_units(rows, name).x, abs(rows.x[:, 1]) > 0.25
    slabs = Slabs.of(x, rows.x_names, 0)
    slab = slabs.worst(inside)
    assert slab.coverage.value < 0.3
    assert np.sum(holds(slab.rule, x) & ~slabs.searching) == slab.n_test
