"""The work at the reference observations that every calibrator of one posterior shares."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.files.inputs.options import ReadOptions
from cp4sbi_cli.files.rows import Block
from cp4sbi_cli.pipeline.replay import Replay
from cp4sbi_cli.pipeline.scorer import Scorer, join_blocks
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.regions.volume import volumes
from cp4sbi_cli.scores.targets import JOINT

_VOLUME_OBSERVATIONS = 100
# A mean over observations needs less of each than `region` gives.
_VOLUME_PRECISION = 0.03


def score_reference(reference: Path, replay: Replay, execution: Execution) -> Arrays:
    """The observations as a scores file holds them, and their true draws' scores (n, K)."""
    return _over_reference(_score_block, reference, replay, execution, None)


def reference_volumes(
    reference: Path, replay: Replay, cutoffs: Array, execution: Execution
) -> Array:
    """(n, c) cutoffs → (≤ 100, c) volumes, at the first observations."""
    task = partial(_volume_block, cutoffs)
    return _over_reference(task, reference, replay, execution, _VOLUME_OBSERVATIONS)["volume"]


def _over_reference(
    task: Callable[[Scorer, Block], Arrays],
    reference: Path,
    replay: Replay,
    execution: Execution,
    first: int | None,
) -> Arrays:
    with replay.open(reference, "reference", ReadOptions()) as opened:
        bound, chosen = partial(task, opened.scorer), opened.kept[:first]
        return join_blocks(list(run_blocks(bound, opened.rows, chosen, execution, "Reference")))


def _score_block(scorer: Scorer, block: Block) -> Arrays:
    assert block.reference_draws is not None
    rows = [scorer.row(block, i) for i in range(len(block.row))]
    scores = [
        row.targets[JOINT].score(scorer.parameters(draws))
        for row, draws in zip(rows, block.reference_draws, strict=True)
    ]
    own = [np.resize(row.targets[JOINT].draw_scores, scorer.recipe.draws) for row in rows]
    return {
        **scorer.summarise(rows),
        "reference_scores": np.array(scores),
        "draw_scores": np.array(own, "f4"),
    }


def _volume_block(cutoffs: Array, scorer: Scorer, block: Block) -> Arrays:
    bounds = scorer.bounds(scorer.recipe.target(JOINT))
    found = []
    for i, number in enumerate(block.row):
        view = View(scorer.row(block, i).targets[JOINT], *bounds)
        rng = row_rng(scorer.recipe.seed, block.x[i], "volume")
        found.append([v.value for v in volumes(view, cutoffs[number], rng, _VOLUME_PRECISION)])
    return {"volume": np.array(found)}
