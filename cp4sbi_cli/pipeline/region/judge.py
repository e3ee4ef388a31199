"""Putting the posterior behind `Regions.contains`."""

from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.pipeline.rows.as_calibrated import Replay
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.results.regions import Regions
from cp4sbi_cli.scores.targets import Target


def load_regions(
    path: PathLike,
    observations: Source,
    posterior: PosteriorSource | None = None,
    *,
    score: str | None = None,
    loading: LoadOptions = LoadOptions(),
    reading: ReadOptions = ReadOptions(),
) -> Regions:
    """A regions file with what `region` was given, so that `contains` decides every point."""
    regions = Regions.load(path)
    replay = Replay.of(regions.settings.recipe, regions.label, posterior, score, loading)
    return with_judge(regions, replay, observations, reading)


def with_judge(
    regions: Regions, replay: Replay, observations: Source, reading: ReadOptions
) -> Regions:
    fingerprint = regions.provenance.inputs["observations"]
    return replace(regions, _judge=_Judge(replay, observations, reading, fingerprint))


@dataclass(frozen=True)
class _Judge:
    """A row's draws are keyed by its x, so its score is made again just as it was."""

    replay: Replay
    observations: Source
    reading: ReadOptions
    fingerprint: str

    def __call__(self, points: Array, target: Target, cutoffs: Array) -> Array:
        with self.replay.open(self.observations, "observations", self.reading) as opened:
            if opened.rows.fingerprint() != self.fingerprint:
                raise InputError(
                    f"{opened.rows.info.label}: these are not the observations that the regions "
                    "were made for, or they have changed. Run region again."
                )
            inside = np.zeros((len(cutoffs), len(points)), dtype=bool)
            for i, cutoff in enumerate(cutoffs):
                row = opened.scorer.row(opened.rows.read(opened.kept[[i]]), 0)
                view = View(row.targets[target.name], *opened.scorer.bounds(target))
                inside[i] = view.holds(points, view.score(points), cutoff)
        return inside
