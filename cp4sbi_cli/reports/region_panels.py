"""What one panel of a region plot shows."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.reports.labels import Label
from cp4sbi_cli.reports.measurement import Measurement

Role: TypeAlias = Literal["calibrated", "raw", "other", "reference"]


@dataclass(frozen=True)
class Layer:
    """One region."""

    label: str
    role: Role
    shape: Array  # intervals (m, 2) for k = 1; rings (·, 2) for k = 2; or extents (k, 2)
    rank: int = 0  # among the calibrated ones from the largest, or among the others
    scattered: bool = False  # `shape` holds the draws inside, since no outline is known


@dataclass(frozen=True)
class Densities:
    """Of one parameter."""

    edges: Array  # (B + 1,)
    calibrated: Array  # (B,)
    raw: Array  # (B,)


@dataclass(frozen=True)
class Panel:
    """One observation and one target."""

    labels: tuple[Label, ...]  # (k,)
    layers: tuple[Layer, ...]  # the calibrated ones first, from the largest
    draws: Array  # (M, k); none if they were not kept
    theta: Array | None  # (k,)
    densities: Densities | None = None
    measurement: Measurement | None = None
    shadows: bool = False  # the layers are the extents of a region in more than two dimensions
