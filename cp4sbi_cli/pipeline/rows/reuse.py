"""Recognising simulations that have already served, and so cannot calibrate or test."""

import math
from collections.abc import Iterator

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened
from cp4sbi_cli.pipeline.rows.scorer import row_hash
from cp4sbi_cli.scores.recipe import Recipe

_BLOCK_BYTES = 8 * 2**20


def blocks_of(opened: Opened) -> Iterator[Block]:
    """The valid rows, without their draws."""
    step = max(_BLOCK_BYTES // opened.rows.info.row_bytes, 1)
    for start in range(0, len(opened.kept), step):
        yield opened.rows.read(opened.kept[start : start + step], draws=False)


def simulations_of(opened: Opened) -> Iterator[tuple[Array, Array]]:
    """The θ and x of the valid rows, a block at a time, as the row code sees them."""
    for block in blocks_of(opened):
        assert block.theta is not None
        yield opened.scorer.parameters(block.theta), opened.scorer.kept(block.x)


def row_hashes(opened: Opened) -> Array:
    """(N,) as scoring would give them, without drawing."""
    blocks = simulations_of(opened)
    return np.fromiter((h for block in blocks for h in map(row_hash, *block)), np.uint64)


def reused_rows(earlier: Array, later: Array) -> int:
    """How many of the later rows, by hash, are among the earlier; 0 if chance explains them.

    With discrete θ and x, independent simulations coincide. They do so as often between two
    sets as within one.
    """
    values, counts = np.unique(earlier, return_counts=True)
    shared = np.isin(later, values)
    chance = counts[counts > 1].sum() / len(earlier)
    noise = len(later) * math.sqrt(chance * (2 / len(earlier) + 1 / len(later)))
    return int(shared.sum()) if shared.sum() > len(later) * chance + 5 * noise else 0


def refuse_taught(recipe: Recipe, hashes: Array, label: str) -> None:
    """Refuse rows from which the recipe's repair was learned."""
    # A repair is of continuous θ, so no two simulations coincide by chance.
    if recipe.repair and (count := int(np.isin(hashes, recipe.repair.row_hashes).sum())):
        raise InputError(
            f"{count:,} of the {len(hashes):,} rows in {label} taught the repair, so they can "
            "neither calibrate nor test it. Use other simulations."
        )
