"""A normalising flow, whatever its layers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.tuned.engine import Runner


def _normals(dim: int, n: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((dim, n), np.float32)


@dataclass(frozen=True)
class Flow:
    """An invertible map between standardised θ and standard normal noise."""

    dim: int
    context: Callable[[Array], Array]  # the embedded x → what the programs need of it
    to_noise: Runner
    from_noise: Runner
    log_det: float = 0.0  # the part that is the same at every point
    noise: Callable[[int, int, np.random.Generator], Array] = _normals

    def given(self, embedded: Array) -> "FlowDensity":
        return FlowDensity(self, self.context(embedded))

    @property
    def log_constant(self) -> float:
        return self.log_det - 0.5 * self.dim * np.log(2 * np.pi)


@dataclass(frozen=True)
class FlowDensity:
    """The flow's distribution for one x."""

    flow: Flow
    context: Array

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = self.flow.noise(self.flow.dim, n, rng)
        log_prob = self.flow.from_noise(self.context, points)
        return points, np.add(log_prob, self.flow.log_constant, dtype=float)

    def log_prob(self, points: Array) -> Array:
        with np.errstate(over="ignore"):
            single = points.astype(np.float32, order="C")
        log_prob = self.flow.to_noise(self.context, single)
        return np.add(log_prob, self.flow.log_constant, dtype=float)
