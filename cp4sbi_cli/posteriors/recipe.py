"""The form that every sbi posterior passes through, whether or not it is ever written to a file."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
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

    @property
    def outline(self) -> dict[str, Any]:
        """What an ensemble's settings hold of it as a member."""
        return {name: getattr(self, name) for name in ("builder", "kind", "density", "settings")}

    @property
    def members(self) -> list["Recipe"]:
        """Of an ensemble; none of any other."""
        return [
            replace(
                self,
                **outline,
                arrays=unnest(str(index), self.arrays),
                live=None if self.live is None else self.live[index],
            )
            for index, outline in enumerate(self.settings.get("members", ()))
        ]

    def with_members(self, members: list["Recipe"]) -> "Recipe":
        """The ensemble of these, with the same weights."""
        arrays = {"weights": self.arrays["weights"]}
        for index, member in enumerate(members):
            arrays |= nest(str(index), member.arrays)
        return replace(self, settings={"members": [one.outline for one in members]}, arrays=arrays)

    def in_version_1(self) -> "Recipe":
        """What is fingerprinted: zuko flows are known by their digests, however they are run."""
        if self.builder == "tuned" and self.kind == "zuko":
            settings = {"digest": self.settings["digest"]}
            return replace(self, builder="sbi-direct", settings=settings, arrays={})
        members = [member.in_version_1() for member in self.members]
        return self.with_members(members) if members else self
