"""A density of outputs y given inputs u: a mixture of t distributions that a network shapes.

The linear regression on u is removed first, leaving r. Component k then whitens it as
z = (M + C(u)) diag(e^−s(u)) (r − μ(u)), with M constant and unit lower-triangular, and C a band
below the diagonal. With no hidden layers this is linear regression with a full covariance.
"""

import functools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.repairs.mixture import GAUSSIAN, Mixture, cholesky, log_peak, log_sum

_WIDTH, _LAYERS, _MOST_COMPONENTS = 64, 3, 8
_LOG_SCALES = (-9.0, 6.0)
# Enough points to spread the cost of a NumPy call, few enough to stay in cache.
_BLOCK = 1024


@dataclass(frozen=True)
class Network:
    regression: Array  # (p, inputs + 1), the intercept last
    spread: Array  # (p, 1) of what it leaves
    weights: Arrays  # float32; what training changes
    components: int
    band: int

    @classmethod
    def linear(cls, inputs: Array, outputs: Array, penalty: float = 1.0) -> "Network":
        """Ridge regression of (p, n) outputs on standardised inputs, with Gaussian noise."""
        design = np.vstack([inputs, np.ones(inputs.shape[1])])
        ridge = np.diag([penalty] * len(inputs) + [0.0])
        regression = np.linalg.solve(design @ design.T + ridge, design @ outputs.T).T
        left = outputs - regression @ design
        spread = np.maximum(left.std(axis=1, keepdims=True), 1e-6)
        left /= spread
        size = len(left)
        whitening = np.linalg.inv(cholesky(left @ left.T / left.shape[1] + 1e-6 * np.eye(size)))
        diagonal = whitening.diagonal()
        weights = {
            "mixing": whitening / diagonal,
            "bias": np.concatenate([np.zeros(1 + size), -np.log(diagonal)])[:, None],
            "log_degrees": np.log([GAUSSIAN]),
        }
        return cls(regression, spread, _single(weights), 1, 0)

    def deepened(self, budget: int, rng: np.random.Generator, mixed: bool = True) -> "Network":
        """An untrained network on the same regression, with about `budget` outputs."""
        size, inputs = len(self.spread), self.inputs
        fitting = [b for b in range(size) if 1 + 2 * size + len(_band(size, b)[0]) <= budget]
        band = max(fitting, default=0)
        each = 1 + 2 * size + len(_band(size, band)[0])
        components = int(np.clip(budget // each, 1, _MOST_COMPONENTS if mixed else 1))
        bias = np.zeros((components, each))
        if components > 1:
            bias[:, 1 : 1 + size] = rng.normal(0, 0.7 / np.sqrt(size), (components, size))
            bias[:, 1 + size : 1 + 2 * size] = np.linspace(-0.5, 0.2, components)[:, None]
        weights = {
            "mixing": np.zeros((size, size)),
            "bias": bias.reshape(-1, 1),
            "log_degrees": np.log([20.0]),
            "skip": np.zeros((size, inputs)),
            "head": np.zeros((bias.size, _WIDTH)),
        }
        for layer, sources in enumerate([inputs] + [_WIDTH] * (_LAYERS - 1)):
            weights[f"weight{layer}"] = rng.normal(0, 0.6 / np.sqrt(sources), (_WIDTH, sources))
            weights[f"bias{layer}"] = rng.normal(0, 0.1 if layer else 0.4, (_WIDTH, 1))
        return replace(self, weights=_single(weights), components=components, band=band)

    def residuals(self, inputs: Array, outputs: Array) -> Array:
        return (outputs - self._trend(inputs)) / self.spread

    def log_prob(self, inputs: Array, outputs: Array) -> Array:
        """(n,) for (·, n) inputs, and outputs that are (p, n) or, the same for all, (p, 1)."""
        left = self.residuals(inputs, outputs).astype(np.float32)
        inputs, dim = inputs.astype(np.float32), len(left)
        log_prob = np.empty(inputs.shape[1])
        for start in range(0, len(log_prob), _BLOCK):
            block = slice(start, start + _BLOCK)
            logits, heights, distances = self.parts(
                np, self.weights, inputs[:, block], left[:, block]
            )
            heights = heights - (self.degrees + dim) / 2 * np.log1p(distances / self.degrees)
            log_prob[block] = log_sum(logits + heights) - log_sum(logits)
        return log_prob + self._log_constant

    def parts(self, xp: Any, weights: dict[str, Any], inputs: Any, left: Any) -> tuple[Any, ...]:
        """(K, n) logits, log-determinants and squared distances. `xp` is NumPy or torch."""
        logits, means, log_scales, couplings = self._heads(xp, weights, inputs)
        if "skip" in weights:
            left = left - weights["skip"] @ inputs
        scaled = (left - means) * xp.exp(-log_scales)
        below, identity, gather, scatter = map(xp.asarray, _masks(len(left), self.band))
        whitened = (weights["mixing"] * below + identity) @ scaled
        if self.band:
            whitened = whitened + scatter @ (couplings * (gather @ scaled))
        return logits, -log_scales.sum(1), (whitened * whitened).sum(1)

    def given(self, inputs: Array) -> Mixture:
        """The distribution of the outputs for one (·, 1) input."""
        weights, means, whitening = (part[0] for part in self._laws(inputs))
        return Mixture(weights, means, np.tril(np.linalg.inv(whitening)), self.degrees)

    def sample(self, inputs: Array, rng: np.random.Generator) -> Array:
        """(p, n) an output for each input."""
        parts = []
        for start in range(0, inputs.shape[1], _BLOCK):
            weights, means, whitening = self._laws(inputs[:, start : start + _BLOCK])
            n = len(weights)
            chosen = np.arange(n), (weights.cumsum(axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1)
            noise = rng.standard_normal((n, means.shape[2], 1))
            noise *= np.sqrt(self.degrees / rng.chisquare(self.degrees, (n, 1, 1)))
            parts.append(means[chosen] + np.linalg.solve(whitening[chosen], noise)[:, :, 0])
        return np.concatenate(parts).T

    @property
    def inputs(self) -> int:
        return self.regression.shape[1] - 1

    @cached_property
    def degrees(self) -> float:
        return 2.5 + float(np.exp(self.weights["log_degrees"][0]))

    @cached_property
    def _log_constant(self) -> float:
        return log_peak(self.degrees, len(self.spread)) - float(np.log(self.spread).sum())

    def _trend(self, inputs: Array) -> Array:
        return self.regression[:, :-1] @ inputs + self.regression[:, -1:]

    def _heads(self, xp: Any, weights: dict[str, Any], inputs: Any) -> tuple[Any, ...]:
        heads, size = weights["bias"], len(self.spread)
        if "head" in weights:
            hidden = inputs
            for layer in range(_LAYERS):
                hidden = _layer(xp, weights[f"weight{layer}"], weights[f"bias{layer}"], hidden)
            heads = weights["head"] @ hidden + heads
        heads = heads.reshape(self.components, -1, heads.shape[1])
        ends = [1, 1 + size, 1 + 2 * size]
        logits, means, log_scales, couplings = (np.split if xp is np else xp.tensor_split)(
            heads, ends, 1
        )
        return logits[:, 0], means, log_scales.clip(*_LOG_SCALES), couplings

    def _laws(self, inputs: Array) -> tuple[Array, Array, Array]:
        """For n inputs: (n, K) weights, (n, K, p) means and (n, K, p, p) inverse factors."""
        size, n = len(self.spread), inputs.shape[1]
        heads = self._heads(np, self.weights, inputs.astype(np.float32))
        logits, means, log_scales, couplings = (np.moveaxis(h, -1, 0).astype(float) for h in heads)
        if "skip" in self.weights:
            means = means + (self.weights["skip"] @ inputs).T[:, None]
        means = means * self.spread.T + self._trend(inputs).T[:, None]
        below, identity, _, _ = _masks(size, self.band)
        whitening = np.empty((n, self.components, size, size))
        whitening[:] = self.weights["mixing"] * below + identity
        whitening[:, :, *_band(size, self.band)] += couplings
        whitening *= (np.exp(-log_scales) / self.spread.T)[:, :, None]
        weights = np.exp(logits - logits.max(axis=1, keepdims=True)) * np.ones((n, 1))
        return weights / weights.sum(axis=1, keepdims=True), means, whitening


def _layer(xp: Any, weight: Any, bias: Any, values: Any) -> Any:
    """h (1 + tanh h) = SiLU(2h) of an affine map h, in the form that suits each library."""
    if xp is not np:
        return xp.nn.functional.silu(xp.addmm(bias, weight, values, beta=2, alpha=2))
    values = weight @ values
    values += bias
    gate = np.tanh(values)
    gate += 1
    gate *= values
    return gate


@functools.cache
def _band(size: int, width: int) -> tuple[Array, Array]:
    """The rows and columns of the entries at most `width` below the diagonal."""
    rows, columns = np.nonzero(np.tri(size, k=-1) - np.tri(size, k=-1 - width))
    return rows, columns


@functools.cache
def _masks(size: int, width: int) -> tuple[Array, ...]:
    rows, columns = _band(size, width)
    identity = np.eye(size, dtype=np.float32)
    return np.tri(size, k=-1, dtype=np.float32), identity, identity[columns], identity[:, rows]


def _single(weights: Arrays) -> Arrays:
    return {name: values.astype(np.float32) for name, values in weights.items()}
