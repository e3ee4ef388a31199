"""Opening an evaluation's inputs, and refusing bad ones before any costly work."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.inputs.sources import in_memory, source_paths
from cp4sbi_cli.pipeline.calibrate.merging import ScoresSource, pool_scores
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened, Replay
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource
from cp4sbi_cli.pipeline.rows.reuse import refuse_taught, reused_rows, row_hashes
from cp4sbi_cli.pipeline.rows.weighing import weighed
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.storage.store import stored_kind

TestSource: TypeAlias = Source | ScoresSource


@dataclass(frozen=True)
class Ready:
    """The open inputs of calibrators that share their draws."""

    test: Opened | Scores | None
    reference: Opened | None

    @property
    def observations(self) -> Opened | None:
        """Rows whose regions can be built. Scores keep too little of the posterior for that."""
        return self.test if isinstance(self.test, Opened) else self.reference


@dataclass(frozen=True)
class Inputs:
    simulations: Source | None
    scores: tuple[Scores, ...]  # test rows that are scored already: one set for each recipe
    reference: Source | None
    posterior: PosteriorSource | None
    own_score: str | None
    loading: LoadOptions
    reading: ReadOptions

    def open(self, calibrators: Sequence[Calibrator], stack: contextlib.ExitStack) -> Ready:
        """For calibrators that share their draws."""
        test: Opened | Scores | None = self._fitting(calibrators[0]) if self.scores else None
        reference = None
        # Beside scores a posterior is not needed, but a wrong one means that they are stale.
        if any(given is not None for given in (self.simulations, self.reference, self.posterior)):
            replay = self._replay(calibrators[0])
            if isinstance(test, Scores) and test.recipe.probe:
                # Only its draws show that a plugin's weights have changed.
                self._replay(test)
            if self.simulations is not None:
                opening = replay.open(self.simulations, "simulations", self.reading)
                test = weighed(stack.enter_context(opening))
            if self.reference is not None:
                opening = replay.open(self.reference, "reference", self.reading)
                reference = stack.enter_context(opening)
        if test is not None:
            _refuse_reused(calibrators, test)
        return Ready(test, reference)

    def _replay(self, made: Calibrator | Scores) -> Replay:
        score = self.own_score if made.recipe.custom_score else None
        return Replay.of(made.recipe, made.label, self.posterior, score, self.loading)

    def _fitting(self, calibrator: Calibrator) -> Scores:
        for scores in self.scores:
            if calibrator.recipe.difference(scores.recipe) is None:
                return scores
        raise _misfit(self.scores[0], calibrator)


def split_test(
    test: Any, calibrators: Sequence[Calibrator]
) -> tuple[Source | None, tuple[Scores, ...]]:
    """Test rows as (simulations, scores). Shards and sets that were scored alike are pooled."""
    if test is None or in_memory(test):
        return test, ()
    parts: list[Any] = (
        list(test) if isinstance(test, list | tuple) else source_paths(test) or [test]
    )
    if not all(isinstance(part, Scores | str | os.PathLike) for part in parts):
        return test, ()  # for the reader to say what it takes
    plain = [p for p in parts if not isinstance(p, Scores) and stored_kind(p) != "scores"]
    if len(plain) == len(parts):
        return plain, ()
    if plain:
        raise InputError(
            f"--test takes simulations or scores files, not both, and {plain[0]} is not a scores "
            "file. Score it first, or pass simulations only."
        )
    sets: dict[int, list[Scores]] = {}
    for scores in (part if isinstance(part, Scores) else Scores.load(part) for part in parts):
        fits = [calibrator.recipe.difference(scores.recipe) is None for calibrator in calibrators]
        if not any(fits):
            raise _misfit(scores, calibrators[0])
        sets.setdefault(fits.index(True), []).append(scores)
    return None, tuple(pool_scores(members) for members in sets.values())


def _misfit(scores: Scores, calibrator: Calibrator) -> InputError:
    return InputError(
        f"{scores.label} was not scored as the rows behind {calibrator.label} were "
        f"({scores.recipe.difference(calibrator.recipe)}). Score the test simulations with the "
        "same posterior and options, or pass the simulations themselves."
    )


def _refuse_reused(calibrators: Sequence[Calibrator], test: Opened | Scores) -> None:
    if isinstance(test, Scores):
        label, hashes = test.label, test.arrays["row_hash"]
    else:
        label, hashes = test.rows.info.label, row_hashes(test)
    for calibrator in calibrators:
        refuse_taught(calibrator.recipe, hashes, label)
        if count := reused_rows(calibrator.row_hashes, hashes):
            raise InputError(
                f"{count:,} of the {len(hashes):,} test rows in {label} were also calibration "
                f"rows of {calibrator.label}, so they cannot test it. Use fresh simulations."
            )
