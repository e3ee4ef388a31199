"""The costly steps of an experiment. Each runs when first needed and leaves a file behind."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.bench.design import Sizes, Unit
from cp4sbi_cli.bench.sbibm import read_sbibm
from cp4sbi_cli.bench.simulations import seed_for, simulate, true_draws, write_simulations
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.bench.training import train_posterior
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.execution.worker import Task as BlockTask
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.pipeline.evaluate.references import References, ReferenceScorer
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.pipeline.rows.as_calibrated import Replay
from cp4sbi_cli.pipeline.rows.scorer import Scorer, join_blocks
from cp4sbi_cli.pipeline.score.step import score
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.scores.table import KDE_SCOTT
from cp4sbi_cli.storage.atomic import replacing, write_text
from cp4sbi_cli.storage.store import damage_in

# The paper's score for the estimators that have no density.
_SCORES = {"npse": KDE_SCOTT, "fmpe": KDE_SCOTT}
_TIMED_ROWS = 400


@dataclass(frozen=True)
class Cache:
    """A folder of finished steps, which several shards may fill at once."""

    folder: Path
    sizes: Sizes
    sbibm: Path | None
    execution: Execution

    def claim(self) -> None:
        """Make the folder, or refuse one that was filled under other sizes."""
        make_folder(self.folder)
        record = self.folder / "sizes.json"
        if not record.exists():
            write_text(record, json.dumps(asdict(self.sizes)), force=True)
        with damage_in(record):
            earlier = Sizes(**json.loads(record.read_text()))
        if earlier != self.sizes:
            raise InputError(
                f"{self.folder} was filled with {earlier.as_options()}. "
                "Use those settings, or another --cache."
            )

    def uses_sbibm(self, task: Task) -> bool:
        """Whether the task is judged at sbibm's ten observations, as in the paper."""
        return self.sbibm is not None and task.sbibm is not None and task.posterior is None

    def tag(self, task: Task) -> str:
        """It marks all that comes of sampled references, so that sbibm's can lie beside them."""
        sampled = task.posterior is None and task.log_likelihood is not None
        return "-sampled" if sampled and not self.uses_sbibm(task) else ""

    def reference(self, task: Task) -> Path | None:
        """Observations with draws from their true posteriors; None if there are none to be had."""
        if task.log_likelihood is None:
            return None
        path = self.folder / task.name / f"reference{self.tag(task)}.h5"
        if not path.exists():
            arrays = self._reference_rows(task)
            make_folder(path.parent)
            write_simulations(path, task, arrays, None, force=True)
        return path

    def _reference_rows(self, task: Task) -> Arrays:
        if self.sbibm is not None and self.uses_sbibm(task):
            return read_sbibm(self.sbibm, task, self.sizes.draws)
        seed, n, draws = seed_for(task.name, "reference"), self.sizes.observations, []
        rows = simulate(task, n, seed)
        with progress(f"True posteriors of {task.name}", 0, n, self.execution.progress) as advance:
            for own in true_draws(task, rows, self.sizes.draws, seed):
                draws.append(own)
                advance(1)
        return {**rows, "reference_draws": np.array(draws)}


@dataclass(frozen=True)
class Trained:
    """One posterior's part of a cache."""

    cache: Cache
    unit: Unit

    @cached_property
    def folder(self) -> Path:
        return make_folder(self.cache.folder / str(self.unit))

    @property
    def task(self) -> Task:
        return TASKS[self.unit.task]

    @cached_property
    def posterior(self) -> Path:
        """The packed posterior."""
        packed = self.folder / "posterior.h5"
        if not packed.exists():
            log.info("%s: training.", self.unit)
            seed, rows = (
                self._seed("training"),
                self.simulations("training", self.unit.training_rows),
            )
            prior = self.task.prior.to_torch(range(len(self.task.names)))
            model = train_posterior(
                rows["theta"],
                rows["x"],
                prior,
                self.unit.estimator,
                seed,
                self.cache.sizes.max_epochs,
            )
            pack(model, packed, names=self.task.names, force=True)
        return packed

    @cached_property
    def repair(self) -> Path | None:
        """The repair that it is scored with."""
        return None

    def simulations(self, role: str, n: int) -> Arrays:
        return simulate(self.task, n, self._seed(role))

    @cached_property
    def training_scores(self) -> Scores:
        return self._scores("training", self.unit.training_rows)

    @cached_property
    def test_scores(self) -> Scores:
        return self._scores("test", self.cache.sizes.test_rows)

    def calibration_scores(self, number: int) -> Scores:
        return self._scores(f"calibration-{number}", self.unit.calibration_rows)

    @cached_property
    def reference(self) -> Path | None:
        return self.cache.reference(self.task)

    @cached_property
    def references(self) -> References | None:
        """The reference observations and their true draws, scored."""
        if self.reference is None:
            return None
        path = self.folder / f"reference{self.cache.tag(self.task)}-draw-scores.npz"
        if not path.exists():
            arrays = self.over_reference(ReferenceScorer, "Reference")
            with replacing(path, force=True) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        with damage_in(path), np.load(path) as stored:
            return References.of(dict(stored), self.test_scores.recipe)

    def over_reference(
        self, make: Callable[[Scorer], BlockTask], label: str, first: int | None = None
    ) -> Arrays:
        """One of `evaluate`'s passes, over the reference observations or the `first` of them."""
        assert self.reference is not None
        test = self.test_scores
        replay = Replay.of(test.recipe, test.label, self.posterior, None, LoadOptions())
        with replay.open(self.reference, "reference", ReadOptions()) as opened:
            task, chosen = make(opened.scorer), opened.kept[:first]
            blocks = run_blocks(task, opened.rows, chosen, self.cache.execution, label)
            return join_blocks(list(blocks))

    def scoring_seconds(self) -> float:
        """The CPU time of scoring a few hundred rows in this process."""

        def seconds(n: int) -> float:
            rows, scoring, start = self.simulations("test", n), self._scoring(), time.process_time()
            scoring(rows, execution=Execution(workers=1))
            return time.process_time() - start

        def warm_seconds() -> float:
            seconds(2)  # pays for the imports
            return seconds(min(_TIMED_ROWS, self.cache.sizes.test_rows))

        return remembered(self.folder / "scoring-seconds.json", warm_seconds)

    def _seed(self, role: str) -> int:
        # Not by estimator: estimators are compared on the same simulations.
        return seed_for(self.unit.task, self.unit.budget, self.unit.posterior, role)

    def _scores(self, role: str, n: int) -> Scores:
        output = self.folder / f"{role}-scores.h5"
        if output.exists():
            return Scores.load(output)
        scoring, rows = self._scoring(), self.simulations(role, n)
        log.info("%s: scoring %s%s.", self.unit, role, " with the repair" if self.repair else "")
        return scoring(rows, output=output, resume=True, execution=self.cache.execution)

    def _scoring(self) -> Callable[..., Scores]:
        name, draws = _SCORES.get(self.unit.estimator), self.cache.sizes.draws
        return partial(score, posterior=self.posterior, repair=self.repair, score=name, draws=draws)


def remembered(path: Path, compute: Callable[[], float]) -> float:
    """A number that is computed once."""
    if not path.exists():
        write_text(path, json.dumps(compute()), force=True)
    with damage_in(path):
        return float(json.loads(path.read_text()))


def make_folder(folder: Path) -> Path:
    """The folder, created if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder} cannot be made a folder: {error.strerror}.") from error
    return folder
