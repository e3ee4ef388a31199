"""What a benchmark task is, and the pieces that several simulators share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.priors import TaskPrior, Uniform
from cp4sbi_cli.errors import InputError

_PROPOSALS = 50_000_000


@dataclass(frozen=True)
class SbibmFiles:
    """Where sbibm keeps a task's ten observations."""

    folder: str
    observation: str = "observation.csv"


@dataclass(frozen=True)
class Task:
    """A prior, a simulator and, where there is one, a way to the true posterior."""

    name: str
    names: tuple[str, ...]  # of the parameters
    prior: TaskPrior
    simulate: Callable[[Array, np.random.Generator], Array]  # θ (n, d) → x (n, k)
    # One x and a count → exact posterior draws (count, d).
    posterior: Callable[[Array, int, np.random.Generator], Array] | None = None
    sbibm: SbibmFiles | None = None
    # θ (n, d) and one x → (n,) log p(x | θ), up to a term in x alone.
    log_likelihood: Callable[[Array, Array], Array] | None = None
    mirrored: tuple[int, ...] = ()  # parameters whose sign neither prior nor likelihood sees


def numbered(dim: int) -> tuple[str, ...]:
    """The names of parameters that have none of their own."""
    return tuple(f"theta{i}" for i in range(dim))


def draws_within(prior: Uniform, propose: Callable[[int], Array], n: int) -> Array:
    """The first n proposals that fall in the prior's box."""
    kept: list[Array] = []
    batch, proposed = 2 * n, 0
    while sum(map(len, kept)) < n:
        if proposed > max(_PROPOSALS, 100 * n):
            raise InputError("The prior almost never gives this x, so its posterior has no draws.")
        proposals = propose(batch)
        kept.append(proposals[prior.contains(proposals)])
        proposed += batch
        batch = min(2 * batch, 1_000_000)
    return np.concatenate(kept)[:n]


def are_counts(x: Array, most: int) -> bool:
    """Whether all are whole numbers from 0 to `most`."""
    return bool((x == x.round().clip(0, most)).all())


def integrate(slope: Callable[[Array], Array], start: Array, times: Array) -> Array:
    """Solve n autonomous systems at once: states (k, n) at time 0 → (k, n, len(times))."""
    from scipy.integrate import solve_ivp

    # The solver bounds the mean error of all n systems, so the tolerance is far below the need.
    solution = solve_ivp(
        lambda _, flat: slope(flat.reshape(start.shape)).ravel(),
        (0, times[-1]),
        start.ravel(),
        method="DOP853",
        t_eval=times,
        rtol=1e-9,
        atol=1e-9,
    )
    if not solution.success:
        raise InputError(f"The equations cannot be solved at these parameters: {solution.message}")
    return solution.y.reshape(*start.shape, len(times))
