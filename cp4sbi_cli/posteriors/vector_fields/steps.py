"""Choosing the number of steps: as many as it takes for twice as many to change little."""

from collections.abc import Callable, Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.vector_fields.solver import Denoiser, Solver

# The number of steps → their solver, and the denoiser for each x of the check.
Setup = Callable[[int], tuple[Solver, Sequence[Denoiser]]]

MOST_STEPS = 1500
_DRAWS = 128
# How far a typical draw may move, in units of the posterior's width.
# Much of an SDE's error is noise, which leaves the distribution as it is.
_ODE_TOLERANCE, _SDE_TOLERANCE = 0.07, 0.15


def converged_steps(setup: Setup, steps: int) -> int | None:
    """The first of steps, 2·steps, … that is enough; None if none up to MOST_STEPS is."""
    coarse = setup(steps)
    while steps <= MOST_STEPS:
        fine = setup(2 * steps)
        pairs = zip(coarse[1], fine[1], strict=True)
        with np.errstate(all="ignore"):
            moves = [_move(coarse[0], first, fine[0], second) for first, second in pairs]
        tolerance = _ODE_TOLERANCE if fine[0].kick is None else _SDE_TOLERANCE
        # NaN is for an x at which the network overflows, and says nothing of the solver.
        if not any(move > tolerance for move in moves):
            return steps
        steps, coarse = 2 * steps, fine
    return None


def _move(coarse: Solver, coarse_field: Denoiser, fine: Solver, fine_field: Denoiser) -> float:
    """The median distance between the two solvers' draws from one start and one Brownian path."""
    rng = np.random.default_rng(0)
    start = fine.start(_DRAWS, rng)
    kicks: Array = np.zeros((len(fine.decay), 1, 1))
    if fine.kick is not None:
        kicks = fine.kick * rng.standard_normal((len(kicks), *start.shape))
    exact = fine.solve(fine_field, start, iter(kicks))
    rough = coarse.solve(coarse_field, start, iter(fine.decay[1::2] * kicks[::2] + kicks[1::2]))
    low, high = np.quantile(exact, [0.16, 0.84], axis=0)
    distances = np.nan_to_num(np.abs(rough - exact), nan=np.inf) / ((high - low) / 2)
    return float(np.median(distances, axis=0).max())
