"""`bench simulate`: a task's rows, with draws from their true posteriors if asked."""

from collections.abc import Iterator, Sequence

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.bench.design import check_range
from cp4sbi_cli.bench.sbibm import OBSERVATIONS, read_sbibm
from cp4sbi_cli.bench.simulations import (
    seed_for,
    simulate,
    simulate_blocks,
    task_header,
    true_draws,
)
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.tasks import task_named
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.storage.atomic import check_output
from cp4sbi_cli.storage.store import array_shapes, write_blocks

_SBIBM_DRAWS = 1_000
_DRAWS_IN_MEMORY = 1_000_000


def simulate_task(
    name: str,
    output: PathLike,
    n: int | None = None,
    *,
    seed: int = 0,
    theta: Sequence[float] = (),
    x: Sequence[float] = (),
    reference_draws: int | None = None,
    sbibm: PathLike | None = None,
    force: bool = False,
    show_progress: bool = False,
) -> dict[str, tuple[int, ...]]:
    """Write n simulations, one given observation `x`, or sbibm's ten. Returns the shapes."""
    task = task_named(name)
    if (n is not None) + bool(x) + (sbibm is not None) != 1:
        raise InputError("Give one of -n (how many to simulate), --x and --sbibm.")
    if theta and n is None:
        raise InputError("--theta fixes the parameters of simulations, so it needs -n.")
    check_range("--seed", seed, 0, 2**63 - 1)
    if reference_draws is not None:
        check_range("--reference-draws", reference_draws, 1, limits.DRAWS)
    check_output(output, force, [] if sbibm is None else [sbibm])
    blocks: Iterator[Arrays]
    if sbibm is not None:
        n, blocks = OBSERVATIONS, iter([read_sbibm(sbibm, task, reference_draws or _SBIBM_DRAWS)])
    elif n is None:
        n, blocks = 1, iter([{"x": _observation(task, x)}])
    else:
        check_range("-n", n, 1, limits.ROWS)
        blocks = simulate_blocks(task, n, seed, _parameters(task, theta) if theta else None)
    if reference_draws is not None and sbibm is None:
        if task.log_likelihood is None:
            raise InputError(f"The likelihood of {name} is unknown. Leave out --reference-draws.")
        blocks = _with_true_draws(task, blocks, reference_draws, seed)
    header = task_header(task, seed, has_theta=not x)
    write_blocks(output, header, n, _counted(blocks, n, show_progress), force)
    return array_shapes(output)


def _parameters(task: Task, values: Sequence[float]) -> Array:
    theta = np.array(values)
    if len(theta) != len(task.names):
        raise InputError(f"--theta has {len(theta)} values; give {', '.join(task.names)}.")
    if not (np.isfinite(theta).all() and task.prior.contains(theta[np.newaxis]).all()):
        raise InputError(f"--theta is outside the prior of {task.name}. See docs/benchmarks.md.")
    return theta


def _observation(task: Task, values: Sequence[float]) -> Array:
    size = simulate(task, 1, seed=0)["x"].shape[1]
    if len(values) != size or not (np.abs(values) <= np.finfo(np.float32).max).all():
        raise InputError(f"--x must be {size} finite numbers for {task.name}.")
    return np.array([values], dtype=np.float32)


def _with_true_draws(
    task: Task, blocks: Iterator[Arrays], count: int, seed: int
) -> Iterator[Arrays]:
    # A row at a time where they are slow, so that the progress shows.
    step = max(_DRAWS_IN_MEMORY // count, 1) if task.posterior else 1
    for number, block in enumerate(blocks):
        for start in range(0, len(block["x"]), step):
            part = {name: array[start : start + step] for name, array in block.items()}
            draws = true_draws(task, part, count, seed_for(seed, number, start))
            yield {**part, "reference_draws": np.array(list(draws))}


def _counted(blocks: Iterator[Arrays], n: int, shown: bool) -> Iterator[Arrays]:
    with progress("Simulating", 0, n, shown) as advance:
        for block in blocks:
            advance(len(block["x"]))
            yield block
