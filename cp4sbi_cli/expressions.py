"""Arithmetic over named columns, such as `log(a/b)`. Parsed and walked, never `eval`ed."""

import ast
import functools
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError

Formula = Callable[[Array], Any]
# Applies a function to its operands: columns, constants, or its own earlier results.
Arithmetic = Callable[[np.ufunc, list[Any]], Any]

_UNARY = (
    "abs sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan "
    "sinh cosh tanh floor ceil sign"
)
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in [*_UNARY.split(), "arctan2", "hypot"]},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2},
    **{"min": np.minimum, "max": np.maximum},
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}


def split_definition(text: str) -> tuple[str, str]:
    """The two sides of `name=expression`."""
    name, equals, expression = (part.strip() for part in text.partition("="))
    if not (equals and name.isidentifier() and expression):
        raise InputError(f"{text[:80]!r} must have the form name=expression, as in 'r=log(a/b)'.")
    return name, expression


def exactly(function: np.ufunc, operands: list[Any]) -> Array:
    """Plain float64 arithmetic."""
    return np.asarray(function(*(np.asarray(o, np.float64) for o in operands)), np.float64)


@functools.lru_cache(maxsize=256)
def parse(
    text: str, names: tuple[str, ...], arithmetic: Arithmetic = exactly
) -> Callable[[Array], Array]:
    """The function (n, len(names)) → (n,) that `text` describes. Comparisons give 0 or 1.

    A name that is not an identifier is written in quotes.

    >>> parse("2 * a + 'b/c' ** 2", ("a", "b/c"))(np.array([[1.0, 3.0]]))
    array([11.])
    """
    limits.check("The length of an expression", len(text), limits.EXPRESSION_LENGTH)
    try:
        formula = _formula(ast.parse(text.strip(), mode="eval").body, names, arithmetic, depth=0)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"The expression {text[:80]!r} cannot be used: {cause}.") from error

    def evaluate(columns: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.full(len(columns), np.asarray(formula(columns)), dtype=np.float64)

    return evaluate


def _formula(node: ast.expr, names: tuple[str, ...], arithmetic: Arithmetic, depth: int) -> Formula:
    if depth > limits.EXPRESSION_DEPTH:
        raise ValueError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep")

    def apply(function: np.ufunc, *operands: ast.expr) -> Formula:
        parts = [_formula(operand, names, arithmetic, depth + 1) for operand in operands]
        return lambda columns: arithmetic(function, [part(columns) for part in parts])

    match node:
        case ast.Name(name) | ast.Constant(str(name)):
            return _named(name, names)
        case ast.Constant(int() | float() as number):
            value = float(number)
            return lambda columns: value
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError("write powers with **, not ^")
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.Compare(left, [op, *ops], [middle, *rest]) if ops:
            first = ast.Compare(left, [op], [middle])
            return apply(np.logical_and, first, ast.Compare(middle, ops, rest))
        case ast.BoolOp(op, [left, *rest]):
            return apply(_OPERATORS[type(op)], left, ast.BoolOp(op, rest) if rest[1:] else rest[0])
        case ast.Call(ast.Name(name), arguments, []):
            return apply(_function(name, arguments), *arguments)
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not arithmetic")


def _function(name: str, arguments: Sequence[ast.expr]) -> np.ufunc:
    if name not in FUNCTIONS:
        raise ValueError(f"{name} is not one of the functions {', '.join(FUNCTIONS)}")
    if len(arguments) != FUNCTIONS[name].nin:
        raise ValueError(f"{name} takes {FUNCTIONS[name].nin} argument(s)")
    return FUNCTIONS[name]


def _named(name: str, names: tuple[str, ...]) -> Formula:
    # Python's parser folds look-alike letters, such as the micro sign into Greek mu.
    spelled = names if name in names else [unicodedata.normalize("NFKC", n) for n in names]
    if name in spelled:
        column = spelled.index(name)
        return lambda columns: columns[:, column]
    if name in _CONSTANTS:
        return lambda columns: _CONSTANTS[name]
    raise ValueError(f"{name} is not one of the columns {', '.join(names[:20])}")
