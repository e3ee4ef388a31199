"""Small feed-forward networks that run once per x."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest

Layer: TypeAlias = Callable[[Array], Array]


class Dense(NamedTuple):
    """An affine map along the last axis."""

    weight: Array  # (outputs, inputs)
    bias: Array  # (outputs,)

    @classmethod
    def read(cls, arrays: Arrays, name: str) -> "Dense":
        weight, bias = arrays[f"{name}/weight"], arrays[f"{name}/bias"]
        return cls(weight.astype(np.float32), bias.astype(np.float32))

    @classmethod
    def stack(cls, layers: Sequence["Dense"]) -> "Dense":
        """One map with the outputs of all, in order."""
        return cls(*(np.concatenate(parts) for parts in zip(*layers, strict=True)))

    def part(self, outputs: Array | slice, inputs: Array | slice) -> "Dense":
        """The map between these inputs and outputs."""
        return Dense(self.weight[outputs][:, inputs], self.bias[outputs])

    def __call__(self, values: Array) -> Array:
        return values @ self.weight.T + self.bias


def build_layers(kinds: Sequence[str], arrays: Arrays) -> Layer:
    """The network that sbi.reading.layers described, as a function of one input."""
    layers = [_LAYERS[kind](unnest(str(index), arrays)) for index, kind in enumerate(kinds)]

    def network(values: Array) -> Array:
        for layer in layers:
            values = layer(values)
        return values

    return network


def _standardize(arrays: Arrays) -> Layer:
    mean, std = arrays["mean"], arrays["std"]
    return lambda values: (values - mean) / std


def _layer_norm(arrays: Arrays) -> Layer:
    weight, bias, epsilon = arrays["weight"], arrays["bias"], arrays["epsilon"]

    def normalise(values: Array) -> Array:
        centred = values - values.mean(axis=-1, keepdims=True)
        variance = np.square(centred).mean(axis=-1, keepdims=True)
        return centred / np.sqrt(variance + epsilon) * weight + bias

    return normalise


_LAYERS: dict[str, Callable[[Arrays], Layer]] = {
    "standardize": _standardize,
    "linear": lambda arrays: Dense(arrays["weight"], arrays["bias"]).__call__,
    "layer_norm": _layer_norm,
    "relu": lambda _: lambda values: np.maximum(values, 0),
    "tanh": lambda _: np.tanh,
    "flatten": lambda _: np.ravel,
}
