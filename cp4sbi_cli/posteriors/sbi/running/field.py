"""Any of sbi's vector-field estimators, called in torch with x embedded once."""

from typing import Any

import numpy as np
import torch

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.sbi.running.embed_once import EmbedOnce
from cp4sbi_cli.posteriors.sbi.running.runtime import silently, to_numpy, to_torch, torch_device
from cp4sbi_cli.posteriors.vector_fields.process import Grid
from cp4sbi_cli.posteriors.vector_fields.solver import Denoiser

_BLOCK = 1024


class TorchField:
    def __init__(self, estimator: Any, output: str, grid: Grid, device: str) -> None:
        self._estimator = EmbedOnce(estimator, torch_device(device))
        self._output, self._grid = output, grid

    def given(self, x: Array) -> tuple[Denoiser, Array | None]:
        estimator, grid = self._estimator, self._grid
        condition = estimator.condition(x[None])

        def denoise(theta: Array, k: int) -> Array:
            time = to_torch(grid.times[k], estimator.device)
            with silently():
                blocks = to_torch(theta.T, estimator.device).split(_BLOCK)
                field = torch.cat([estimator.rest(block, condition, time) for block in blocks])
            return denoised_from(
                self._output, theta, to_numpy(field).T, grid.signal[k], grid.noise[k]
            )

        return denoise, estimator.summary(condition)


def denoised_from(output: str, theta: Array, field: Array, signal: float, noise: float) -> Array:
    """E[θ | θₜ] from a "score" or a "velocity" at θₜ."""
    if output == "score":
        return (theta + noise**2 * field.astype(np.float64)) / signal
    return (theta - noise * field.astype(np.float64)) / (signal + noise)
