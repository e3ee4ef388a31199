"""Any of sbi's vector-field estimators, called in torch with x embedded once."""

import copy
from typing import Any

import numpy as np
import torch

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.sbi_adapters.runtime import (
    is_learned,
    silently,
    to_numpy,
    to_torch,
    torch_device,
)
from cp4sbi_cli.posteriors.vector_fields.process import Grid
from cp4sbi_cli.posteriors.vector_fields.solver import Denoiser

_BLOCK = 1024


class TorchField:
    def __init__(self, estimator: Any, output: str, grid: Grid, device: str) -> None:
        self._device = torch_device(device)
        self._estimator = copy.deepcopy(estimator).to(self._device).eval()
        self._embed = self._estimator._embedding_net
        self._estimator._embedding_net = torch.nn.Identity()
        self._output, self._grid = output, grid

    def given(self, x: Array) -> tuple[Denoiser, Array | None]:
        with silently():
            embedded = self._embed(to_torch(x[None], self._device))
        estimator = copy.copy(self._estimator)
        estimator._condition_shape = embedded.shape[1:]

        def denoise(theta: Array, k: int) -> Array:
            time = to_torch(self._grid.times[k], self._device)
            with silently():
                blocks = to_torch(theta.T, self._device).split(_BLOCK)
                field = to_numpy(torch.cat([estimator(b, embedded, time) for b in blocks])).T
            return denoised_from(
                self._output, theta, field, self._grid.signal[k], self._grid.noise[k]
            )

        return denoise, to_numpy(embedded).ravel() if is_learned(self._embed) else None


def denoised_from(output: str, theta: Array, field: Array, signal: float, noise: float) -> Array:
    """E[θ | θₜ] from a "score" or a "velocity" at θₜ."""
    if output == "score":
        return (theta + noise**2 * field.astype(np.float64)) / signal
    return (theta - noise * field.astype(np.float64)) / (signal + noise)
