"""Calling torch and sbi so that they are repeatable and silent, and leave no trace."""

import contextlib
import io
import random
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError

# Global generators, warning filters and streams belong to the process, and Dask runs threads.
_PROCESS_STATE = threading.RLock()


def torch_device(name: str) -> torch.device:
    """The device that `--device` names, if it can hold numbers."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(
            f"--device {name} is not available ({cause}). Use --device cpu."
        ) from error
    return device


def to_torch(array: Array, device: torch.device) -> torch.Tensor:
    """A float32 copy: sbi raises on float64, and torch cannot share a read-only array."""
    with np.errstate(over="ignore"):
        return torch.from_numpy(np.array(array, np.float32, order="C")).to(device)


def to_numpy(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().numpy()


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """No gradients, warnings, prints or progress bars."""
    with (
        _PROCESS_STATE,
        torch.no_grad(),
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        yield


@contextlib.contextmanager
def seeded(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Run silently, with every global generator seeded from `rng` and put back afterwards."""
    seed = int(rng.integers(2**63))
    devices = [] if device.type == "cpu" else [device]
    # Before torch 2.1 there is no such argument, and a device is CUDA.
    kind: dict[str, Any] = {} if device.type in ("cpu", "cuda") else {"device_type": device.type}
    with silently(), torch.random.fork_rng(devices, **kind):
        numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
        (torch.manual_seed if devices else torch.default_generator.manual_seed)(seed)
        np.random.seed(divmod(seed, 2**32))  # noqa: NPY002
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


def samples_like(posterior: Any, known: Any) -> bool:
    """Whether a posterior is of a known class, or of a subclass that still draws as that does."""
    return isinstance(posterior, known) and type(posterior).sample is known.sample
