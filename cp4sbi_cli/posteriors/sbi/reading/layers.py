"""Feed-forward torch networks as lists of layers, for tuned.layers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sbi.neural_nets.embedding_nets import FCEmbedding
from sbi.utils.sbiutils import Standardize
from torch import nn

from cp4sbi_cli.arrays import Arrays, nest
from cp4sbi_cli.posteriors.sbi.reading.structure import array, exactly, linear, require


def describe_layers(network: Any) -> tuple[list[str], Arrays]:
    """The kind of each layer, and the layers' arrays by position."""
    kinds: list[str] = []
    arrays: Arrays = {}
    for index, (kind, values) in enumerate(_layers(network)):
        kinds.append(kind)
        arrays |= nest(str(index), values)
    return kinds, arrays


def _layers(module: Any) -> Iterator[tuple[str, Arrays]]:
    cls = type(exactly(module, *_CONTAINERS, *_LEAVES))
    if cls is nn.Sequential:
        for child in module:
            yield from _layers(child)
    elif cls is FCEmbedding:
        yield from _layers(module.net)
    elif cls in _LEAVES:
        kind, read = _LEAVES[cls]
        yield kind, read(module)


def _standardize(module: Any) -> Arrays:
    return {"mean": array(module.mean), "std": array(module.std)}


def _layer_norm(module: Any) -> Arrays:
    plain = len(module.normalized_shape) == 1 and module.bias is not None
    require(plain, "it has an unusual LayerNorm")
    epsilon = np.array(module.eps, np.float32)
    return {"weight": array(module.weight), "bias": array(module.bias), "epsilon": epsilon}


def _flatten(module: Any) -> Arrays:
    require((module.start_dim, module.end_dim) == (1, -1), "it flattens only some axes")
    return {}


# Identity and, outside training, Dropout hold no layers.
_CONTAINERS = (nn.Sequential, FCEmbedding, nn.Identity, nn.Dropout)
_LEAVES: dict[type, tuple[str, Any]] = {
    Standardize: ("standardize", _standardize),
    nn.Linear: ("linear", linear),
    nn.LayerNorm: ("layer_norm", _layer_norm),
    nn.ReLU: ("relu", lambda _: {}),
    nn.Tanh: ("tanh", lambda _: {}),
    nn.Flatten: ("flatten", _flatten),
}
