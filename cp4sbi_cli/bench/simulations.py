"""Drawing a task's simulations and true posteriors, and writing them."""

import zlib
from collections.abc import Iterator

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.true_posterior import TruePosterior
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, write_stored

_BLOCK = 2_000


def seed_for(*labels: str | int) -> int:
    """A seed that depends on these labels alone, so that no result depends on the order of work."""
    return zlib.crc32("/".join(map(str, labels)).encode())


def simulate_blocks(task: Task, n: int, seed: int, at: Array | None = None) -> Iterator[Arrays]:
    """Blocks of "theta" and "x", n rows in all. θ is drawn from the prior, or fixed `at` (d,)."""
    rng = np.random.default_rng(seed)
    for start in range(0, n, _BLOCK):
        size = min(_BLOCK, n - start)
        theta = task.prior.sample(size, rng) if at is None else np.tile(at, (size, 1))
        yield {"theta": theta, "x": task.simulate(theta, rng).astype(np.float32)}


def simulate(task: Task, n: int, seed: int, at: Array | None = None) -> Arrays:
    """The arrays "theta" (n, d) and "x" (n, k), in memory."""
    blocks = list(simulate_blocks(task, n, seed, at))
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def exact_draws(task: Task, x: Array, count: int, seed: int) -> Array:
    """(n, k) → (n, count, d) draws from the true posterior of each x."""
    if task.posterior is None:
        raise InputError(f"The posterior of {task.name} cannot be sampled exactly.")
    rng = np.random.default_rng([seed, 1])
    draws = [task.posterior(row.astype(float), count, rng) for row in x]
    return np.array(draws, dtype=np.float32)


def true_draws(task: Task, rows: Arrays, count: int, seed: int) -> Iterator[Array]:
    """(count, d) draws from the true posterior of each row's "x", exact where they can be."""
    if task.posterior is not None:
        yield from exact_draws(task, rows["x"], count, seed)
        return
    for i, x in enumerate(rows["x"]):
        witness = rows["theta"][i] if "theta" in rows else None
        draws = TruePosterior(task, x).draws(count, np.random.default_rng([seed, 1, i]), witness)
        yield draws.astype(np.float32)


def write_simulations(
    output: PathLike, task: Task, arrays: Arrays, seed: int | None, force: bool
) -> None:
    """Write rows of a task with its parameters' names."""
    write_stored(output, task_header(task, seed, "theta" in arrays), arrays, force)


def task_header(task: Task, seed: int | None, has_theta: bool = True) -> Header:
    """The header of a file of this task's rows."""
    names = {"theta": {"names": list(task.names)}} if has_theta else {}
    return Header("simulations", {"task": task.name}, Provenance(seed=seed), names)
