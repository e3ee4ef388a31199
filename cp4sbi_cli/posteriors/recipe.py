"""The form that every sbi posterior passes through, whether or not it is ever written to a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.posteriors.protocol import Density


@dataclass(frozen=True)
class Recipe:
    """All that is needed to run a posterior, but for its prior.

    The fingerprint covers `kind`, `settings` and `arrays` (but for groups named "probes"). Pickles
    of one object differ from run to run, so a recipe with a `live` part must also put a digest
    of it in `settings`.
    """

    builder: str  # a key of kinds.BUILDERS
    kind: str  # for people: "maf", "npse", …
    density: Density
    dim: int
    x_shape: tuple[int, ...] | None
    settings: dict[str, Any] = field(default_factory=dict)  # strict JSON
    arrays: Arrays = field(default_factory=dict)
    live: Any = None  # torch objects, stored as a pickle; None for a portable posterior
    nan_padding: bool = False
    discrete: tuple[int, ...] = ()
    # sbi's own log-density, θ (n, d) and one x → (n,), which a re-implementation must match.
    # Not stored: its values at the probe points are.
    original_log_prob: Callable[[Array, Array], Array] | None = None
