"""A posterior that draws by integrating a field."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.vector_fields.numpy_field import NumpyField, check_probes
from cp4sbi_cli.posteriors.vector_fields.process import PACES, Grid, Process
from cp4sbi_cli.posteriors.vector_fields.solver import (
    Denoiser,
    Solver,
    probability_flow,
    reverse_sde,
)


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
    settings, arrays = recipe.settings, recipe.arrays
    steps = settings["default_steps"] if options.steps is None else options.steps
    if steps < 2:
        raise InputError(f"--steps is {steps}; the solver needs at least 2.")
    limits.check("--steps", steps, limits.SOLVER_STEPS)
    process = Process.from_arrays(arrays)
    grid = process.grid(steps, PACES[settings["sampler"]])
    solver = {"sde": reverse_sde, "ode": probability_flow}[settings["sampler"]](process, grid)
    field = _field(recipe, grid, options.device)
    return FieldPosterior(
        replace(info, steps=steps), field, solver, arrays["shift"], arrays["scale"]
    )


def _field(recipe: Recipe, grid: Grid, device: str) -> Field:
    if recipe.settings["network"] == "mlp":
        check_probes(recipe, device)
        return NumpyField(recipe, grid, device)
    from cp4sbi_cli.posteriors.vector_fields.torch_field import TorchField

    return TorchField(recipe.live, recipe.settings["output"], grid, device)
