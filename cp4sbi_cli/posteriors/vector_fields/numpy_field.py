"""sbi's default network with the scaling that its estimators put around it, without torch."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, unnest
from cp4sbi_cli.posteriors.embedding import build_embedding
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.vector_fields.mlp import Mlp
from cp4sbi_cli.posteriors.vector_fields.process import Grid, Process
from cp4sbi_cli.posteriors.vector_fields.solver import Denoiser

# In units of the network's output, which is of order 1. The fast GELU accounts for about 1e-3.
_PROBE_TOLERANCE = 0.02


@dataclass(frozen=True)
class _Scaling:
    """With z = (θₜ − mean)/std: E[θ | θₜ] = constant + of_input·z + of_output·network(z, code).

    Arrays are (times, d, 1), or broadcast to that; `code` is (times,).
    """

    code: Array
    mean: Array
    std: Array
    constant: Array
    of_input: Array
    of_output: Array


class NumpyField:
    def __init__(self, recipe: Recipe, grid: Grid, device: str) -> None:
        settings, arrays = recipe.settings, recipe.arrays
        self.scaling = _scaling(recipe, grid)
        self._network = Mlp(unnest("network", arrays), self.scaling.code)
        self._embed = build_embedding(
            settings["embedding"], unnest("embedding", arrays), recipe.live, device
        )

    def given(self, x: Array) -> tuple[Denoiser, Array | None]:
        embedded, s = self._embed(x), self.scaling
        context = self._network.context(embedded)

        def denoise(theta: Array, k: int) -> Array:
            z = (theta - s.mean[k]) / s.std[k]
            return s.constant[k] + s.of_input[k] * z + s.of_output[k] * self._network(z, context, k)

        return denoise, embedded if self._embed.learned else None


def check_probes(recipe: Recipe, device: str) -> None:
    """Raise ValueError unless the NumPy field gives what sbi's gave at the stored points."""
    probes = unnest("probes", recipe.arrays)
    field = NumpyField(recipe, Grid(*probes["grid"]), device)
    for k, (x, theta) in enumerate(zip(probes["x"], probes["theta"], strict=True)):
        error = np.abs(field.given(x)[0](theta, k) - probes["denoised"][k])
        if not np.all(error <= _PROBE_TOLERANCE * np.abs(field.scaling.of_output[k])):
            raise ValueError("its network does not give the values that sbi's gave")


def _scaling(recipe: Recipe, grid: Grid) -> _Scaling:
    process = Process.from_arrays(recipe.arrays)
    centre, spread = process.centre[:, None], process.spread[:, None]
    t, signal, noise = (column[:, None, None] for column in (grid.times, grid.signal, grid.noise))
    mean = signal * centre
    if recipe.settings["output"] == "score":
        # score = −(α/σ)·network − z/std, and E[θ | θₜ] = (θₜ + σ²·score)/α.
        std = np.hypot(signal * spread, noise)
        of_input = signal * spread**2 / std
        return _Scaling(grid.noise, mean, std, centre + 0 * t, of_input, -noise)
    total = signal + noise
    if recipe.settings.get("unscaled"):
        # velocity = network(θₜ), as sbi 0.25 has it.
        return _Scaling(grid.times, 0 * t, 1 + 0 * t, 0 * t, 1 / total, -noise / total)
    # velocity = √(1 + spread²)·network − centre + slope·z,
    # and E[θ | θₜ] = (θₜ − σ·velocity)/(α + σ).
    std = np.sqrt((signal * spread) ** 2 + t**2 + 1e-6)
    slope = (t - signal * spread**2) / std if recipe.settings["gaussian_baseline"] else 0
    of_output = -noise * np.hypot(1, spread) / total
    return _Scaling(grid.times, mean, std, centre + 0 * t, (std - noise * slope) / total, of_output)
