import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cp4sbi_cli import InputError
from cp4sbi_cli.expressions import parse

NAMES = ("a", "b")
POINTS = np.array([[0.5, 2.0], [3.0, -1.5], [-2.0, 0.25]])
A, B = POINTS.T

BINARY = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
UNARY = {"-": np.negative, "exp": np.exp, "abs": np.abs, "tanh": np.tanh, "log": np.log}


def quietly(function, *values):
    with np.errstate(all="ignore"):
        return function(*values)


def grown(parts):
    return st.builds(
        lambda op, p, q: (f"({p[0]}){op}({q[0]})", quietly(BINARY[op], p[1], q[1])),
        *(st.sampled_from(sorted(BINARY)), parts, parts),
    ) | st.builds(
        lambda f, p: (f"{f}({p[0]})", quietly(UNARY[f], p[1])),
        st.sampled_from(sorted(UNARY)),
        parts,
    )


LEAVES = st.sampled_from([("a", A), ("b", B)]) | st.floats(0, 9).map(lambda v: (repr(v), v))


@given(st.recursive(LEAVES, grown, max_leaves=8))
def test_an_expression_equals_the_same_steps_in_numpy(pair):
    text, expected = pair
    np.testing.assert_allclose(parse(text, NAMES)(POINTS), expected + np.zeros(3), rtol=1e-12)


@given(st.text("ab019.e+-*/()[],' <=_\\\n\0^logé", max_size=14))
def test_any_text_is_arithmetic_or_bad_input(text):
    with contextlib.suppress(InputError):
        assert parse(text, NAMES)(POINTS).shape == (3,)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a**2 + 2*b", -(A**2) + 2 * B),
        ("0 < a <= 1 or not b > 0", [1, 1, 0]),
        ("(a > 0) + (b > 0)", [2, 1, 1]),
        ("max(a, b) * pi", np.maximum(A, B) * np.pi),
        ("9**9**9**9", [np.inf] * 3),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(parse(text, NAMES)(POINTS), expected)


def test_a_parameter_shadows_a_constant_and_keeps_its_spelling():
    np.testing.assert_array_equal(parse("e + µ", ("e", "µ"))(POINTS), A + B)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open('f')", "not one of the functions"),
        ("a.real", "not arithmetic"),
        ("[a][0]", "not arithmetic"),
        ("lambda: a", "not arithmetic"),
        ("log(a, b)", "takes 1 argument"),
        ("a ^ 2", r"powers with \*\*"),
        ("c + 1", "c is not one of the columns a, b"),
        ("a +", "cannot be used"),
        ("-" * 500 + "a", "nested"),
        ("9" * 400, "too large"),
        ("a+" * 600 + "a", "limit is 1,000"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text, NAMES)
