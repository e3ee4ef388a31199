"""A torch prior's support, as the prior itself declares it and as sbi applies it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sbi.utils.sbiutils import within_support
from torch.distributions import constraints

from cp4sbi_cli.arrays import Array

# Whether the lower and the upper end are left out.
_OPEN_ENDS: dict[type, tuple[bool, bool]] = {
    type(constraints.real): (False, False),
    constraints.interval: (False, False),
    constraints.half_open_interval: (False, True),
    constraints.greater_than: (True, False),
    constraints.greater_than_eq: (False, False),
    constraints.less_than: (False, True),
}


@dataclass(frozen=True)
class Interval:
    """Where one parameter lies."""

    low: float = -np.inf
    high: float = np.inf
    open_ends: tuple[bool, bool] = (False, False)
    exact: bool = False  # whether the support puts no other condition on it


def intervals(prior: Any, dim: int) -> list[Interval]:
    """The box around a prior's support, by column."""
    try:
        return _intervals(prior.support, dim)
    except (NotImplementedError, AttributeError, ValueError):
        return [Interval()] * dim


def in_support(prior: Any, theta: Array) -> Array:
    """(n, d) → (n,) sbi's own test."""
    with torch.no_grad():
        return within_support(prior, torch.tensor(theta, dtype=torch.float32)).numpy().reshape(-1)


def column_values(values: Any, dim: int) -> list[float]:
    """A distribution's parameter, which may be one value for all columns, by column."""
    flat = torch.as_tensor(values, dtype=torch.float64).detach().numpy().reshape(-1)
    return np.broadcast_to(flat, dim).tolist()


def _intervals(support: Any, dim: int) -> list[Interval]:
    kind = type(support)
    if kind is constraints.independent:
        return _intervals(support.base_constraint, dim)
    if kind is constraints.cat and support.dim == -1 and sum(support.lengths) == dim:
        parts = zip(support.cseq, support.lengths, strict=True)
        return [interval for part, length in parts for interval in _intervals(part, length)]
    if kind.__name__ == "MixtureSameFamilyConstraint":  # only in newer releases of torch
        inner = getattr(support.base_constraint, "base_constraint", support.base_constraint)
        return [Interval(exact=type(inner) is type(constraints.real))] * dim
    if kind is type(constraints.boolean):
        return [Interval(0, 1)] * dim
    if kind not in _OPEN_ENDS and kind is not constraints.integer_interval:
        return [Interval()] * dim
    lows = column_values(getattr(support, "lower_bound", -np.inf), dim)
    highs = column_values(getattr(support, "upper_bound", np.inf), dim)
    open_ends = _OPEN_ENDS.get(kind, (False, False))
    ends = zip(lows, highs, strict=True)
    return [Interval(low, high, open_ends, kind in _OPEN_ENDS) for low, high in ends]
