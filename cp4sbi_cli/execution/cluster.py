"""Blocks on a Dask cluster. Workers need this package, but not the input files.

The scheduler needs neither. It unpickles all that is submitted, so it gets only functions of the
standard library, and bytes.
"""

import contextlib
import functools
import json
import operator
import pickle
import secrets
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.execution import worker
from cp4sbi_cli.execution.pool import pickle_task
from cp4sbi_cli.execution.worker import Task
from cp4sbi_cli.inputs.rows import Block

_CONNECT_SECONDS = 5


class Cluster:
    def __init__(self, client: Any, task: Task) -> None:
        self._client = client
        run = functools.partial(worker.run_on_dask, pickle_task(task))
        # A task rather than scattered data: the scheduler can remake it when a worker dies.
        self._run = self._submit(pickle.loads, pickle.dumps(run))
        self._slots, self._counted = 0, -float("inf")

    def ready(self) -> bool:
        return True

    def slots(self) -> int:
        """Counted anew now and then: a job queue's workers come and go."""
        if time.monotonic() - self._counted > 5:
            self._slots, self._counted = len(self._client.nthreads()), time.monotonic()
        return max(self._slots, 1)

    def submit(self, block: Block) -> Any:
        return self._submit(operator.call, self._run, pickle.dumps(block))

    def _submit(self, function: Any, *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=f"cp4sbi-{secrets.token_hex(8)}")


@contextlib.contextmanager
def dask_cluster(task: Task, scheduler: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install cp4sbi-cli[cluster].") from error
    address = _address(scheduler)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check that it is running."
        ) from error
    with client:
        if not client.nthreads():
            log.warning("The scheduler at %s has no workers yet; waiting for one.", address)
        try:
            yield Cluster(client, task)
        except ModuleNotFoundError as error:
            raise InputError(
                f"A worker of the Dask scheduler at {address} cannot import a module ({error}). "
                "Start the workers from an environment like this one, with cp4sbi installed."
            ) from error


def _address(scheduler: str) -> str:
    # Dask itself waits for ever for a scheduler file that is missing.
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_text())["address"])
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"--scheduler {scheduler} is neither an address (tcp://host:8786) nor a scheduler file."
        ) from error
