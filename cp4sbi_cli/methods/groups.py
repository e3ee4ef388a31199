"""Which rows a group holds. Sides of a comparison that differ by rounding alone count as equal.

In float32, 0.2 is stored above 0.2; in float64, 0.1 + 0.2 is above 0.3. So each value carries a
bound on its error through the expression. The result depends on the row's own x alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.expressions import exactly, parse, split_definition
from cp4sbi_cli.scores.summaries import Scored

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_STEPS = (np.sign, np.logical_and, np.logical_or, np.logical_not)
_EPSILON = np.finfo(np.float64).eps
_WRITTEN_DIGITS = 10


def members(rows: Scored, group: str, tolerant: bool = True) -> Array:
    """(N,) 1 for the rows that meet "name=condition", else 0."""
    name, condition = split_definition(group)
    if not rows.x_names:
        raise InputError(
            f"--group {name}: the scores keep only the embedding of so large an x, so it has "
            "no columns to test. Leave out --group."
        )
    found = parse(condition, rows.x_names, _within_rounding if tolerant else exactly)(rows.x)
    if not np.isin(found, (0, 1)).all():
        raise InputError(f"--group {name}: {condition!r} must be a condition, such as 'x0 < 0.2'.")
    return found


@dataclass(frozen=True)
class _Rounded:
    value: Array
    error: Array | float

    @classmethod
    def of(cls, given: Any) -> "_Rounded":
        """A result so far, a column of x or a constant."""
        if isinstance(given, _Rounded):
            return given
        value = np.asarray(given, dtype=np.float64)
        error = _EPSILON * np.abs(value)
        if isinstance(given, np.ndarray):
            half_step = np.abs(np.spacing(given.astype(np.float32))).astype(np.float64) / 2
            error = error + np.where(_was_single(given), half_step, 0)
        return cls(value, np.nan_to_num(error, posinf=0))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.value


def _was_single(column: Array) -> Array | bool:
    """Widened float32 shows: it fits in float32, yet has more digits than anyone would write."""
    if column.dtype == np.float32:
        return True
    whole = column * 10.0 ** (_WRITTEN_DIGITS - 1 - np.floor(np.log10(np.abs(column))))
    return (column.astype(np.float32) == column) & (np.abs(whole - np.rint(whole)) > 1e-5)


def _within_rounding(function: np.ufunc, operands: list[Any]) -> _Rounded:
    parts = [_Rounded.of(operand) for operand in operands]
    first, last = parts[0], parts[-1]
    if function in _COMPARISONS:
        tied = np.abs(first.value - last.value) <= first.error + last.error
        return _Rounded(exactly(function, [np.where(tied, last.value, first.value), last.value]), 0)
    if function in (np.floor, np.ceil):
        whole = np.rint(first.value)
        near = np.abs(first.value - whole) <= first.error
        return _Rounded(np.where(near, whole, function(first.value)), 0)
    if function is np.mod:
        turns = _within_rounding(np.floor, [_within_rounding(np.divide, parts)])
        return _within_rounding(np.subtract, [first, _within_rounding(np.multiply, [turns, last])])
    values = [part.value for part in parts]
    value = exactly(function, values)
    if function in _STEPS:
        return _Rounded(value, 0)
    error = np.nan_to_num(_EPSILON * np.abs(value), posinf=0)
    # Of a step to either side, the lesser: one may cross a jump. At a kink, one has no effect.
    pick = np.fmax if function in (np.minimum, np.maximum) else np.fmin
    for i, part in enumerate(parts):
        ends = ([*values[:i], part.value + side * part.error, *values[i + 1 :]] for side in (-1, 1))
        moved = pick(*(np.abs(exactly(function, end) - value) for end in ends))
        error = error + np.nan_to_num(moved, posinf=0)
    return _Rounded(np.where(np.abs(value) <= error, 0.0, value), error)
