"""What one panel of a region plot shows."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from cp4sbi_cli.arrays import Array

Role: TypeAlias = Literal["calibrated", "raw", "other", "reference"]


@dataclass(frozen=True)
class Layer:
    """One region."""

    label: str
    role: Role
    shape: Array  # intervals (m, 2) for k = 1; rings (·, 2) for k = 2; extents (k, 2) above
    scattered: bool = False  # `shape` holds the draws inside, since no outline is known


@dataclass(frozen=True)
class Panel:
    """One observation and one target."""

    title: str
    names: tuple[str, ...]  # (k,)
    layers: tuple[Layer, ...]  # the calibrated ones first, from the largest
    draws: Array  # (M, k)
    theta: Array | None  # (k,)
