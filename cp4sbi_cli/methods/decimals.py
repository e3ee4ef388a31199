"""Bounds that are short to print, and true of the rows as printed."""

import numpy as np

_DIGITS = range(4, 18)


def parting(below: float, above: float) -> float:
    """A short decimal t with below ≤ t < above, well clear of both where floats allow.

    >>> parting(0.1, 0.2), parting(60_000.0012, 60_000.0016)
    (0.15, 60000.0014)
    """
    middle, slack = below / 2 + above / 2, above / 8 - below / 8
    for digits in _DIGITS:
        value = float(f"{middle:.{digits}g}")
        if abs(value - middle) <= 2 * slack and below <= value < above:
            return value
    return below


def shown(value: float) -> str:
    """The fewest digits, from four, that give `value` back; as float32, if it is one.

    >>> shown(float(np.float32(0.2))), shown(1_700_000_000.25), shown(1_700_000_128.0)
    ('0.2', '1700000000.25', '1700000128')
    """
    exact = next((t for d in _DIGITS if float(t := f"{value:.{d}g}") == value), "nan")
    with np.errstate(over="ignore"):
        single = f"{value:.6g}"
        return single if float(np.float32(single)) == value != float(single) else exact
