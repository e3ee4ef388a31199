"""Checks that a network is exactly the one that we re-implement."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from cp4sbi_cli.arrays import Array, Arrays

T = TypeVar("T")


class UnrecognisedError(Exception):
    """The network differs from any that runs without torch."""


def require(condition: object, difference: str) -> None:
    """Give up on the network, for this reason, unless the condition holds."""
    if not condition:
        raise UnrecognisedError(difference)


def exactly(module: Any, *classes: type) -> Any:
    """The module, if it is of one of these classes: no subclass, hook or replaced method."""
    name = type(module).__name__
    require(type(module) in classes, f"it has a {name}")
    require(not (module._forward_hooks or module._forward_pre_hooks), f"its {name} has a hook")
    replaced = any(callable(getattr(type(module), key, None)) for key in vars(module))
    require(not replaced, f"its {name} has a replaced method")
    return module


def shared(values: list[T]) -> T:
    """The one value that all of a flow's transforms have."""
    require(values and all(value == values[0] for value in values), "its transforms differ")
    return values[0]


def array(tensor: torch.Tensor) -> Array:
    """A copy of float32 or integer values."""
    require(tensor.dtype in (torch.float32, torch.int64), f"it has {tensor.dtype} weights")
    return tensor.detach().numpy().copy()


def linear(module: Any, cls: type = nn.Linear) -> Arrays:
    """The weight and bias of a linear layer."""
    weight = array(exactly(module, cls).weight)
    bias = np.zeros(len(weight), np.float32) if module.bias is None else array(module.bias)
    return {"weight": weight, "bias": bias}
