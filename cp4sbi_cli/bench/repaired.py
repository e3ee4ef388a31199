"""A trained posterior with a repair, learned on the rows that trained it."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from cp4sbi_cli.bench.cache import Trained, make_folder, remembered
from cp4sbi_cli.errors import log
from cp4sbi_cli.pipeline.repair.step import repair


@dataclass(frozen=True)
class Repaired(Trained):
    """It shares the posterior and all simulations; its scores and runs have their own folder."""

    @cached_property
    def folder(self) -> Path:
        return make_folder(self.unrepaired.folder / "repaired")

    @cached_property
    def unrepaired(self) -> Trained:
        return Trained(self.cache, self.unit)

    @cached_property
    def posterior(self) -> Path:
        return self.unrepaired.posterior

    @cached_property
    def repair(self) -> Path:
        self.learning_seconds()
        return self.folder / "repair.h5"

    def learning_seconds(self) -> float:
        """The CPU time of learning the repair, which happens now if it has not yet."""
        return remembered(self.folder / "learning-seconds.json", self._learn)

    def _learn(self) -> float:
        posterior, rows = self.posterior, self.simulations("training", self.unit.training_rows)
        log.info("%s: learning a repair.", self.unit)
        # In this process, whose clock would not count the work of others.
        alone = replace(self.cache.execution, workers=1, scheduler=None)
        output, seed, start = self.folder / "repair.h5", self._seed("repair"), time.process_time()
        repair(rows, posterior, output=output, seed=seed, force=True, execution=alone)
        return time.process_time() - start
