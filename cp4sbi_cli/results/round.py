"""A calibration round: parameters to simulate for one observation, with their densities."""

from typing import Any

import numpy as np

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.reports.blocks import Block, Facts
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, write_stored


class Round(Printable, dict[str, Any]):
    """A dict of "theta", its densities and the observation. Add "x", and give it to `score`."""

    def __init__(self, arrays: dict[str, Any], provenance: Provenance) -> None:
        dict.__init__(self, arrays)
        self.provenance, self.label = provenance, "the round"

    def save(self, output: PathLike, force: bool = False) -> None:
        arrays = {key: np.asarray(value) for key, value in self.items() if key != "names"}
        names = {"theta": {"names": list(self["names"])}} if "names" in self else {}
        write_stored(output, Header("round", {}, self.provenance, names), arrays, force)

    def _blocks(self) -> list[Block]:
        n, dim = np.shape(self["theta"])
        of = ", ".join(self["names"][:20]) if "names" in self else f"{dim} parameters"
        missing = [key for key in ("x", "prior_log_prob") if key not in self]
        add = f"Simulate each row of theta, and add {' and '.join(missing)}. Then run"
        facts = {
            "Round": f"{self.label}: {n:,} rows of ({of}), around one observation",
            "Next": f"{add if missing else 'Run'} score and calibrate, which weight the rows.",
        }
        return [Facts(facts)]
