"""What scored rows show against the guarantee, in sentences that are stored with it."""

from collections.abc import Iterable

import numpy as np

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.metrics.doubts import first_of_each, narrow_proposal, repeats_theta
from cp4sbi_cli.parameters.marginals import GROUP
from cp4sbi_cli.pipeline.rows.scorer import join_blocks
from cp4sbi_cli.results.scores import LOG_RATIO
from cp4sbi_cli.rounds.neighbourhood import is_even
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import JOINT

_MOST_VALUES = 300_000


def doubts_of(blocks: Iterable[Arrays], recipe: Recipe) -> tuple[str, ...]:
    """From blocks in the layout of a scores file. The first rows stand for a large set."""
    rows = _first_rows(blocks, recipe)
    # Whole duplicates have a caveat of their own.
    distinct = first_of_each(rows["row_hash"])
    rows = {name: array[distinct] for name, array in rows.items()}
    doubts, each = [], first_of_each(rows["theta"])
    if _repeats(rows):
        doubts.append(
            f"{len(distinct):,} rows have only {len(each):,} different θ, as when one simulation "
            "gets many noise copies. They are not independent, so regions may cover too little: "
            "calibrate --one-per-theta keeps one row of each."
        )
        rows = {name: array[each] for name, array in rows.items()}
    theta, mean, spread = (rows[name][~rows["flagged"]] for name in ("theta", "mean", "spread"))
    labels = recipe.target(JOINT).labels
    # Uneven weights are judged by their tail, in calibrate.
    if LOG_RATIO in rows and not is_even(rows[LOG_RATIO]):
        return tuple(doubts)
    if sign := narrow_proposal(theta, mean, spread, recipe.draws, recipe.joint_bounds, labels):
        doubts.append(
            f"The rows seem to come from a proposal narrower than the prior, such as a later "
            f"round's: {sign}. If so, regions cover θ drawn like these rows, and hold too little "
            "of the true posterior. Calibrate on simulations from the prior, or on a round from "
            "`cp4sbi propose`."
        )
    return tuple(doubts)


def has_repeated_theta(arrays: Arrays, recipe: Recipe) -> bool:
    return _repeats(_first_rows([arrays], recipe))


def _repeats(rows: Arrays) -> bool:
    ties = rows.get("ties", np.zeros_like(rows["theta"]))
    return repeats_theta(rows["theta"], (ties > 0).mean(axis=0) > 0.2)


def _first_rows(blocks: Iterable[Arrays], recipe: Recipe) -> Arrays:
    joint = recipe.target(JOINT)
    paths = ["row_hash", "flagged", f"{GROUP}/ties", LOG_RATIO]
    paths += [f"{joint.group}/{name}" for name in ("theta", "mean", "spread")]
    kept, room = [], max(_MOST_VALUES // len(joint.labels), 2_000)
    for block in blocks:
        kept.append({p.rsplit("/")[-1]: block[p][:room].copy() for p in paths if p in block})
        if not (room := room - len(kept[-1]["flagged"])):
            break
    return join_blocks(kept)
