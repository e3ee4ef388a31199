"""The pass that measures regions. One search per row and target serves all their cutoffs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.methods.protocol import UnsupportedLevel
from cp4sbi_cli.pipeline.region.task import view_of
from cp4sbi_cli.pipeline.rows.scorer import Row, Scorer, join_blocks
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.regions.sightings import Sightings
from cp4sbi_cli.regions.volume import volumes
from cp4sbi_cli.scores.summaries import Scored

# The relative error of one volume. Volumes differ far more than this from row to row.
_PRECISION = 0.05


@dataclass(frozen=True)
class VolumeMeasurer:
    """A block task: `cutoff` and `log_volume`, each (B, regions). NaN where unknown."""

    scorer: Scorer
    # Each is a target's name, and a function that pickles and gives the (N,) cutoffs of rows.
    regions: tuple[tuple[str, Callable[[Scored], Array]], ...]
    sightings: Arrays = field(default_factory=dict)  # a calibrator's

    def __call__(self, block: Block) -> Arrays:
        rows = (self.scorer.row(block, i) for i in range(len(block.row)))
        return {"row": block.row, **join_blocks([self._measure(row) for row in rows])}

    @cached_property
    def _sightings(self) -> dict[str, Sightings]:
        return Sightings.of(self.sightings, self.scorer.recipe)

    def _measure(self, row: Row) -> Arrays:
        recipe, summary = self.scorer.recipe, self.scorer.summarise([row])
        limits, logs = np.empty((2, 1, len(self.regions)))
        for name in dict.fromkeys(name for name, _ in self.regions):
            table = Scored.of(summary, recipe, name)
            own = [j for j, region in enumerate(self.regions) if region[0] == name]
            limits[0, own] = [_cutoff(self.regions[j][1], table) for j in own]
            view = view_of(self.scorer, row, recipe.target(name), self._sightings)
            if (theta := row.targets[name].theta) is not None:
                view = replace(view, witnesses=(theta[None], table.score))
            found = volumes(view, limits[0, own], row_rng(recipe.seed, row.x, "volume"), _PRECISION)
            logs[0, own] = [volume.log for volume in found]
        return {"cutoff": limits, "log_volume": logs}


def _cutoff(cutoffs: Callable[[Scored], Array], row: Scored) -> float:
    try:
        return float(cutoffs(row)[0])
    except UnsupportedLevel:
        return np.nan
