"""sbi's mixture density network (Bishop, 1994): a mixture of Gaussians for each x."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.tuned.layers import Dense, build_layers

# Values in the (components, d, points) temporary of one block; more would leave the cache.
_BLOCK_VALUES = 2**16


class MixtureNetwork:
    """The network that sbi.reading.mdn described."""

    def __init__(self, dim: int, settings: dict[str, Any], arrays: Arrays) -> None:
        self._dim = dim
        self._ridge = float(settings["ridge"])
        self._hidden = build_layers(settings["layers"], unnest("layers", arrays))
        self._heads = [
            Dense.read(arrays, name) for name in ("logits", "means", "diagonal", "upper")
        ]
        self._upper = np.triu_indices(dim, 1)

    def given(self, embedded: Array) -> "Mixture":
        hidden = self._hidden(embedded)
        logits, means, diagonal, upper = (head(hidden).astype(float) for head in self._heads)
        components, dim = len(logits), self._dim
        diagonal = np.logaddexp(0, diagonal).reshape(components, dim)
        factors = diagonal[:, :, None] * np.eye(dim)
        factors[:, *self._upper] = upper.reshape(components, -1)
        log_weights = logits - np.logaddexp.reduce(logits)
        log_peaks = log_weights + np.log(diagonal).sum(axis=1) - 0.5 * dim * np.log(2 * np.pi)
        means = means.reshape(components, dim)
        return Mixture(np.exp(log_weights), means, factors, log_peaks, self._ridge)


@dataclass(frozen=True)
class Mixture:
    """K Gaussians with precisions UᵀU.

    As in sbi, the exponent of the density has `ridge` added to the precision's diagonal, and
    neither its normalising constant nor the sampler has.
    """

    weights: Array  # (K,)
    means: Array  # (K, d)
    factors: Array  # (K, d, d) the upper-triangular U
    log_peaks: Array  # (K,) each weighted component's log-density at its mean
    ridge: float

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), rng.random(n), side="right")
        points = rng.standard_normal((n, self.means.shape[1]))
        if not np.isfinite(self.log_peaks).all():
            return np.full(points.T.shape, np.nan), np.full(n, np.nan)
        for component, spread in enumerate(np.linalg.inv(self.factors)):
            rows = np.flatnonzero(chosen == component)
            points[rows] = points.take(rows, axis=0) @ spread.T + self.means[component]
        points = np.ascontiguousarray(points.T)
        return points, self.log_prob(points)

    def log_prob(self, points: Array) -> Array:
        block = max(_BLOCK_VALUES // self.means.size, 64)
        log_prob = np.empty(points.shape[1])
        with np.errstate(all="ignore"):
            for start in range(0, len(log_prob), block):
                log_prob[start : start + block] = self._log_prob(points[:, start : start + block])
        return log_prob

    def _log_prob(self, points: Array) -> Array:
        components, dim = self.means.shape
        whitened = (self.factors.reshape(-1, dim) @ points).reshape(components, dim, -1)
        whitened -= self.factors @ self.means[:, :, None]
        distances = np.square(points).sum(axis=0) - 2 * self.means @ points
        distances += np.square(self.means).sum(axis=1, keepdims=True)
        exponents = np.einsum("kdn,kdn->kn", whitened, whitened) + self.ridge * distances
        terms = self.log_peaks[:, None] - 0.5 * exponents
        largest = terms.max(axis=0)
        # exp is slow where it underflows, and such terms add nothing.
        return largest + np.log(np.exp(np.maximum(terms - largest, -100)).sum(axis=0))
