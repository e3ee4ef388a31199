"""A posterior that draws by integrating a field."""

import contextlib
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.posteriors.probes import REFUSALS
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.vector_fields.numpy_field import NumpyField, check_probes
from cp4sbi_cli.posteriors.vector_fields.process import PACES, Process
from cp4sbi_cli.posteriors.vector_fields.solver import (
    Denoiser,
    Solver,
    probability_flow,
    reverse_sde,
)
from cp4sbi_cli.posteriors.vector_fields.steps import MOST_STEPS, converged_steps


class Field(Protocol):
    """A trained network at the times of one grid."""

    def given(self, x: Array) -> tuple[Denoiser, Array | None]:
        """Its denoiser for one x, and the learned summary of x if there is one."""


@dataclass(frozen=True)
class FieldPosterior:
    info: PosteriorInfo
    field: Field
    solver: Solver
    shift: Array  # (d,) θ = shift + scale · the solver's result
    scale: Array  # (d,)

    def given(self, x: Array) -> "FieldConditional":
        with np.errstate(all="ignore"):
            return FieldConditional(self, *self.field.given(x))


@dataclass(frozen=True)
class FieldConditional:
    posterior: FieldPosterior
    denoise: Denoiser
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, None]:
        posterior = self.posterior
        if not n:
            return np.empty((0, len(posterior.shift))), None
        with np.errstate(all="ignore"):
            solved = posterior.solver.sample(self.denoise, n, rng)
            draws = posterior.shift + posterior.scale * np.ascontiguousarray(solved)
        draws[~np.isfinite(draws).all(axis=1)] = np.nan
        return draws, None

    def log_prob(self, theta: Array) -> Array:
        raise TypeError("a vector-field posterior gives draws only")


def build(recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> FieldPosterior:
    if recipe.settings["network"] == "mlp":
        check_probes(recipe, options.device)
    steps = _enough_steps(recipe, options.device) if options.steps is None else options.steps
    if steps < 2:
        raise InputError(f"--steps is {steps}; the solver needs at least 2.")
    limits.check("--steps", steps, limits.SOLVER_STEPS)
    solver, field = _stepped(recipe, steps, options.device)
    shift, scale = recipe.arrays["shift"], recipe.arrays["scale"]
    return FieldPosterior(replace(info, steps=steps), field, solver, shift, scale)


def _stepped(recipe: Recipe, steps: int, device: str) -> tuple[Solver, Field]:
    settings, process = recipe.settings, Process.from_arrays(recipe.arrays)
    grid = process.grid(steps, PACES[settings["sampler"]])
    solver = {"sde": reverse_sde, "ode": probability_flow}[settings["sampler"]](process, grid)
    if settings["network"] == "mlp":
        return solver, NumpyField(recipe, grid, device)
    from cp4sbi_cli.posteriors.sbi.running.field import TorchField

    return solver, TorchField(recipe.live, settings["output"], grid, device)


def _enough_steps(recipe: Recipe, device: str) -> int:
    """Checked at made-up x, so that every shard and every file of one posterior gets the same."""
    if recipe.settings["network"] == "mlp":
        # Drawn in towards their mean, as they ignore how the columns of x go together.
        xs = recipe.arrays["probes/x"]
        xs = (xs[:3] + xs.mean(axis=0)) / 2
    else:
        from cp4sbi_cli.posteriors.sbi.reading.trial import plausible_xs

        xs = plausible_xs(recipe.live, recipe.x_shape or ())

    def setup(steps: int) -> tuple[Solver, list[Denoiser]]:
        solver, field = _stepped(recipe, steps, device)
        denoisers = []
        for x in xs:
            with contextlib.suppress(*REFUSALS):
                denoisers.append(field.given(x)[0])
        return solver, denoisers

    steps = converged_steps(setup, recipe.settings["default_steps"])
    if steps is None:
        log.warning(
            f"The posterior's draws still change with the solver's steps at {MOST_STEPS:,}, so "
            "they may be unlike sbi's. Coverage still holds. Train it on θ of about unit scale."
        )
    return steps or MOST_STEPS
