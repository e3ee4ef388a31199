"""Scoring the reference observations once, for every calibrator to come."""

from functools import partial
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.files.inputs.options import ReadOptions
from cp4sbi_cli.files.rows import Block
from cp4sbi_cli.pipeline.replay import Replay
from cp4sbi_cli.pipeline.scorer import Scorer, join_blocks
from cp4sbi_cli.scores.targets import JOINT


def score_reference(reference: Path, replay: Replay, execution: Execution) -> Arrays:
    """The observations as a scores file holds them, and their true draws' scores (n, K)."""
    with replay.open(reference, "reference", ReadOptions()) as opened:
        task = partial(_score_block, opened.scorer)
        return join_blocks(list(run_blocks(task, opened.rows, opened.kept, execution, "Reference")))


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
