"""Checking that a repair belongs to the posterior that is being scored."""

from dataclasses import replace

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected, RowsInfo
from cp4sbi_cli.pipeline.rows.as_calibrated import same_posterior
from cp4sbi_cli.posteriors.protocol import Posterior
from cp4sbi_cli.results.repair import Repair
from cp4sbi_cli.scores.recipe import STORED, Recipe

_AGAIN = "or run repair again with this one"


def expected_by(repair: Repair, posterior: Posterior | None, expected: Expected) -> Expected:
    """What the input must hold: x as the repair learned from it. Refuses another posterior."""
    learned = repair.recipe
    if posterior is None and learned.posterior != STORED:
        raise InputError(
            f"{repair.label} is of a {learned.posterior_kind} posterior. Pass it: --posterior."
        )
    if posterior is not None and learned.posterior == STORED:
        raise InputError(f"{repair.label} is of stored draws. Drop --posterior, {_AGAIN}.")
    if posterior is not None and not same_posterior(learned, posterior):
        raise InputError(f"{repair.label} was learned for another posterior. Pass that, {_AGAIN}.")
    return replace(expected, x_shape=learned.x_shape, x_names=learned.x_names or expected.x_names)


def with_repair(recipe: Recipe, repair: Repair, info: RowsInfo) -> Recipe:
    learned, label = repair.recipe, info.label
    named = recipe.named and learned.named
    if len(recipe.names) != len(learned.names) or (named and recipe.names != learned.names):
        raise InputError(
            f"{repair.label} is of the parameters {', '.join(learned.names[:20])}, but {label} "
            f"gives {', '.join(recipe.names[:20])}. Give it the same, in that order."
        )
    if recipe.posterior == STORED and info.n_draws < repair.carried.pilot:
        raise InputError(
            f"{label} has {info.n_draws:,} draws per row, but {repair.label} looks at "
            f"{repair.carried.pilot:,}. Store at least as many."
        )
    return replace(recipe, repair=repair.carried, bounds=recipe.bounds or learned.bounds)
