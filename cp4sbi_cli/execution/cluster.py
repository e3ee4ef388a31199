"""Blocks on a Dask cluster. Workers need this package, but not the input files."""

import contextlib
import functools
import json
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
        self._key = f"cp4sbi-{secrets.token_hex(8)}"
        # A task rather than scattered data: the scheduler can remake it when a worker dies.
        self._pickled = self._submit(bytes, pickle_task(task))
        self._slots, self._counted = 0, -float("inf")

    def ready(self) -> bool:
        return True

    def slots(self) -> int:
        """Counted anew now and then: a job queue's workers come and go."""
        if time.monotonic() - self._counted > 5:
            self._slots, self._counted = len(self._client.nthreads()), time.monotonic()
        return max(self._slots, 1)

    def submit(self, block: Block) -> Any:
        # Inside a partial, Dask does not take the block's dataclass apart.
        return self._submit(
            functools.partial(worker.run_on_dask, self._key, block=block), self._pickled
        )

    def _submit(self, function: Any, argument: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, argument, key=f"cp4sbi-{secrets.token_hex(8)}")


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
        yield Cluster(client, task)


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
