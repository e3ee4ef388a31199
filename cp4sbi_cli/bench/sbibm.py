"""The observations and reference posteriors that ship inside sbibm, which is never imported."""

import bz2
import contextlib
import zipfile
from collections.abc import Iterator
from importlib.resources.abc import Traversable
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.errors import InputError

HOW_TO_GET = "Run `pip download --no-deps sbibm==1.1.0` and pass that wheel as --sbibm."
OBSERVATIONS = 10


def read_sbibm(source: PathLike, task: Task, draws: int) -> Arrays:
    """A task's "x" (10, k), true "theta" (10, d) and first "reference_draws" (10, draws, d).

    `source` is sbibm's wheel, or a folder that holds it unpacked, installed or cloned.
    """
    if task.sbibm is None:
        raise InputError(f"sbibm has no observations for {task.name}. Leave out --sbibm.")
    files = {
        "x": (task.sbibm.observation, 1),
        "theta": ("true_parameters.csv", 1),
        "reference_draws": ("reference_posterior_samples.csv.bz2", draws),
    }
    with _tasks_folder(Path(source)) as tasks:
        base = tasks / task.sbibm.folder / "files"
        folders = [base / f"num_observation_{i + 1}" for i in range(OBSERVATIONS)]
        tables = {
            key: np.array([_table(folder / name, rows) for folder in folders])
            for key, (name, rows) in files.items()
        }
    return {
        "x": tables["x"][:, 0].astype(np.float32),
        "theta": tables["theta"][:, 0],
        "reference_draws": tables["reference_draws"].astype(np.float32),
    }


@contextlib.contextmanager
def _tasks_folder(source: Path) -> Iterator[Traversable]:
    """Open sbibm/tasks; whatever then goes wrong in reading it is bad input."""
    try:
        if source.is_dir():
            yield source / "tasks" if (source / "tasks").is_dir() else source / "sbibm" / "tasks"
        else:
            with zipfile.ZipFile(source) as wheel:
                yield zipfile.Path(wheel, "sbibm/tasks/")
    except InputError:
        raise
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} does not hold sbibm's files: {error}. {HOW_TO_GET}") from error


def _table(file: Traversable, rows: int) -> Array:
    with file.open("rb") as raw:
        stream = bz2.open(raw) if file.name.endswith(".bz2") else raw  # noqa: SIM115
        table = np.loadtxt(stream, delimiter=",", skiprows=1, max_rows=rows, ndmin=2)
    if len(table) < rows:
        raise InputError(f"{file} has {len(table):,} rows, not the {rows:,} asked for.")
    return table
