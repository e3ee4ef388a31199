"""Turning torch's refusals of extreme values into NaN, so that one row never stops the rest."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from nflows.transforms import InputOutsideDomain

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.sbi.running.runtime import to_numpy

# There is no exception for this, and any other must be heard. nflows's assertions have no words.
_REFUSAL = re.compile(r"^$|invalid values|\bnans?\b|\binfs?\b|finite", re.IGNORECASE)
_SPOT_CHECKS = 16


def attempt(function: Callable[[], torch.Tensor]) -> Array | None:
    """The function's result, or None if a value inside it went out of range."""
    try:
        return to_numpy(function())
    except (AssertionError, InputOutsideDomain, ValueError, RuntimeError) as error:
        if not _REFUSAL.search(str(error)):
            raise
    return None


def pointwise(function: Callable[[torch.Tensor], torch.Tensor], points: torch.Tensor) -> Array:
    """(n, …) → (n,), NaN only at the points that fail, although one of them fails a whole batch."""
    values = attempt(lambda: function(points))
    if values is not None:
        return values.reshape(len(points))
    spots = points[:: max(len(points) // _SPOT_CHECKS, 1)].split(1)
    # Where x is at fault every point fails, and finding that out one by one would take long.
    if len(points) == 1 or all(attempt(partial(function, spot)) is None for spot in spots):
        return np.full(len(points), np.nan)
    return np.concatenate([pointwise(function, half) for half in points.chunk(2)])


def fits_float32(theta: Array) -> Array:
    """(n, d) → (n,) which points stay finite in torch."""
    return np.asarray((np.abs(theta) < np.finfo(np.float32).max).all(axis=1))
