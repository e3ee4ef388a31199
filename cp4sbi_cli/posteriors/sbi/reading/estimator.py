"""A density estimator as plain arrays."""

from dataclasses import dataclass
from typing import Any

from cp4sbi_cli.arrays import Array, Arrays


@dataclass(frozen=True)
class EstimatorRecipe:
    """What stands behind the embedding, and how it standardises θ."""

    kind: str
    settings: dict[str, Any]
    arrays: Arrays
    mean: Array | float  # (d,), or one value for all
    std: Array | float
