"""A repair as a recipe carries it, from the repair file to scores and calibrators."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.repairs.correction import Correction

# Where its arrays are, in each of those files.
GROUP = "repair"
MOST_ROWS = 50_000  # that a repair learns from, of all that it is given


@dataclass(frozen=True)
class Carried:
    fingerprint: str
    settings: dict[str, Any] = field(compare=False, repr=False)  # the correction's
    # Under GROUP. A regions file, from which nothing is computed, has none.
    arrays: Arrays = field(compare=False, repr=False)

    @staticmethod
    def parts(correction: Correction, row_hashes: Array) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = correction.state()
        return settings, nest(GROUP, {**arrays, "row_hashes": row_hashes})

    @classmethod
    def from_json(cls, stored: dict[str, Any], arrays: Arrays) -> "Carried":
        """`arrays` are all those of a file."""
        return cls(stored["fingerprint"], stored["settings"], nest(GROUP, unnest(GROUP, arrays)))

    def to_json(self) -> dict[str, Any]:
        return {"fingerprint": self.fingerprint, "settings": self.settings}

    @cached_property
    def correction(self) -> Correction:
        return Correction.from_state(self.settings, unnest(GROUP, self.arrays))

    @property
    def row_hashes(self) -> Array:
        """Of the rows that taught it, which can neither calibrate nor test."""
        return self.arrays[f"{GROUP}/row_hashes"]

    @property
    def reshapes(self) -> bool:
        """If so, the repaired posterior has a normalised density and any number of draws."""
        return self.settings["shape"] is not None

    @property
    def pilot(self) -> int:
        """How many of a row's draws it looks at."""
        return self.settings["pilot"] if self.changes else 0

    @property
    def changes(self) -> str:
        """What it corrects, in words; empty if it leaves the posterior as it is."""
        if self.settings["mover"] is None:
            return "shape" if self.reshapes else ""
        return "location, scale and shape" if self.reshapes else "location and scale"

    def __str__(self) -> str:
        return self.fingerprint[:8]
