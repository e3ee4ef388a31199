"""Training a network by maximum likelihood, with averaged weights and early stopping."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.repairs.network import Network

_BATCH = 256
_RATE, _DECAY = 3e-3, 0.02
_MOMENTUM, _MEMORY = 0.95, 0.99
_CHECK_EVERY, _ROTATE_EVERY = 100, 40
_PATIENCE = 4  # checks without a gain
# One wild row must not choose the weights: its log-density counts as this far below the median.
_WORST = 30.0


@dataclass(frozen=True)
class Pairs:
    """(·, n) inputs and (p, n) outputs."""

    inputs: Array
    outputs: Array
    blur: Array | None = None  # (p, n) the deviation of noise that is added to the outputs

    def split(self, n: int) -> tuple["Pairs", "Pairs"]:
        """All but the first n, and those."""
        rest, first = (
            Pairs(
                self.inputs[:, i],
                self.outputs[:, i],
                None if self.blur is None else self.blur[:, i],
            )
            for i in (slice(n, None), slice(n))
        )
        return rest, first

    def blurred(self, rng: np.random.Generator) -> "Pairs":
        if self.blur is None:
            return self
        return Pairs(self.inputs, self.outputs + self.blur * rng.standard_normal(self.blur.shape))

    def fit_of(self, network: Network) -> float:
        """The mean log-density."""
        with np.errstate(all="ignore"):
            log_prob = network.log_prob(self.inputs, self.outputs)
        log_prob = np.nan_to_num(log_prob, nan=-1e9, neginf=-1e9)
        return float(np.maximum(log_prob, np.median(log_prob) - _WORST).mean())


def train(
    network: Network,
    pairs: Pairs,
    held_out: Pairs,
    steps: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Network:
    """The network that fitted `held_out` best. `advance` is told of each of the steps."""
    optimiser = _Soap(network.weights)
    average = optimiser.values.copy()
    best, best_fit, waited, step = network, -math.inf, 0, 0
    with _torch() as torch:
        values = torch.from_numpy(optimiser.values).requires_grad_()
        for step, batch in zip(range(1, steps + 1), _batches(network, pairs, rng), strict=False):
            parts = zip(network.weights.items(), values.split(optimiser.sizes), strict=True)
            weights = {name: part.view(like.shape) for (name, like), part in parts}
            loss = _loss(torch, network, weights, *map(torch.from_numpy, batch))
            rate = _RATE * min(step / 30, 1, 0.02 + 1.6 * (1 - step / steps)) * 0.6**waited
            optimiser.step(torch.autograd.grad(loss, values)[0].numpy(), rate)
            average += (optimiser.values - average) * max(0.01, 8 / (step + 7))
            advance(1)
            if step % _CHECK_EVERY and step not in (25, 50):
                continue
            candidate = replace(network, weights=optimiser.named(average.copy()))
            fit = held_out.fit_of(candidate)
            waited = 0 if fit > best_fit + 1e-3 else waited + 1
            if fit > best_fit:
                best, best_fit = candidate, fit
            if waited >= _PATIENCE + step // 1000:
                break
    advance(steps - step)
    return best


@contextlib.contextmanager
def _torch() -> Iterator[Any]:
    """On one thread, which is quickest at these sizes."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    # The gradients of a component that explains nothing are subnormal, and very slow.
    torch.set_flush_denormal(True)
    try:
        with torch.enable_grad():
            yield torch
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)


def _batches(
    network: Network, pairs: Pairs, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    n = pairs.inputs.shape[1]
    inputs = pairs.inputs.astype(np.float32)
    while True:
        left = network.residuals(pairs.inputs, pairs.blurred(rng).outputs).astype(np.float32)
        for rows in np.array_split(rng.permutation(n), max(n // _BATCH, 1)):
            yield inputs.take(rows, axis=1), left.take(rows, axis=1)


def _loss(torch: Any, network: Network, weights: dict[str, Any], inputs: Any, left: Any) -> Any:
    logits, heights, distances = network.parts(torch, weights, inputs, left)
    dim, degrees = len(left), 2.5 + weights["log_degrees"].exp()
    half = (degrees + dim) / 2
    terms = heights - half * torch.log1p(distances / degrees)
    if network.components > 1:
        terms = (terms + logits.log_softmax(0)).logsumexp(0)
    return -terms.mean() - (half.lgamma() - (degrees / 2).lgamma() - dim / 2 * degrees.log()).sum()


class _Soap:
    """Adam in the eigenbases of each matrix's gradient covariances (SOAP; Vyas et al., 2024).

    On a simulator's sharp, smooth responses it needs several times fewer steps than Adam.
    """

    def __init__(self, weights: Arrays) -> None:
        self._shapes = {name: values.shape for name, values in weights.items()}
        self.sizes = [values.size for values in weights.values()]
        self.values = np.concatenate([values.ravel() for values in weights.values()])
        self._mean, self._square, self._gradient, self._update = np.zeros(
            (4, len(self.values)), np.float32
        )
        matrices = [name for name in weights if name.startswith(("weight", "head"))]
        self._names = matrices
        views = [self.named(flat) for flat in (self._gradient, self._update, self.values)]
        self._matrices = [[view[name] for view in views] for name in matrices]
        self._bases = [[np.eye(n, dtype=np.float32) for n in self._shapes[m]] for m in matrices]
        self._covariances = [[0 * basis for basis in pair] for pair in self._bases]
        self._steps, self._norm = 0, math.inf

    def named(self, flat: Array) -> Arrays:
        parts = zip(self._shapes.items(), np.split(flat, np.cumsum(self.sizes)[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def step(self, gradient: Array, rate: float) -> None:
        norm = float(np.linalg.norm(gradient))
        if not 0 < norm < math.inf:
            return
        self._steps += 1
        clipped = min(norm, 2 * self._norm)
        self._norm = clipped if self._steps == 1 else 0.9 * self._norm + 0.1 * clipped
        self._gradient[:] = gradient * (clipped / norm)
        self._mean += (1 - _MOMENTUM) * (self._gradient - self._mean)
        self._update[:] = self._mean
        for index, (own, update, _) in enumerate(self._matrices):
            left, right = self._rotations(index, own)
            own[:], update[:] = left.T @ own @ right, left.T @ update @ right
        self._square += (1 - _MEMORY) * (self._gradient**2 - self._square)
        self._update /= np.sqrt(self._square / (1 - _MEMORY**self._steps)) + 1e-8
        np.clip(self._update / (1 - _MOMENTUM**self._steps), -2, 2, out=self._update)
        for (_, update, values), (left, right) in zip(self._matrices, self._bases, strict=True):
            update[:] = left @ update @ right.T + _DECAY * values
        self.values -= rate * self._update

    def _rotations(self, index: int, gradient: Array) -> list[Array]:
        covariances, early = self._covariances[index], self._steps <= 10
        if early or self._steps % 2 == 0:
            for covariance, side in zip(covariances, (gradient, gradient.T), strict=True):
                covariance *= _MEMORY**2
                covariance += side @ side.T
        if self._steps in (3, 10) or self._steps % _ROTATE_EVERY == 0:
            found = [np.linalg.eigh(covariance)[1] for covariance in covariances]
            # Carry the second moments over to the new axes.
            left, right = (
                (new.T @ old) ** 2 for new, old in zip(found, self._bases[index], strict=True)
            )
            square = self.named(self._square)[self._names[index]]
            square[:] = left @ square @ right.T
            self._bases[index] = found
        return self._bases[index]
