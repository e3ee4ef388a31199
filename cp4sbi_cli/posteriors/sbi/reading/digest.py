"""A hash of the networks inside an object, which its pickle cannot give: that varies by run."""

from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import torch
from torch import nn

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.storage.provenance import fingerprint


def digest(value: Any) -> str:
    """Hash the classes, public scalar settings and weights of every network in `value`."""
    arrays: Arrays = {}
    structure = []
    for index, network in enumerate(networks_in(value)):
        structure.append([_outline(module) for module in network.modules()])
        for name, tensor in network.state_dict().items():
            if isinstance(tensor, torch.Tensor):
                flat = tensor.detach().cpu().contiguous().reshape(-1)
                arrays[f"{index}/{name}"] = flat.view(torch.uint8).numpy()
    return fingerprint(arrays, structure)


def networks_in(value: Any) -> Iterator[nn.Module]:
    """The outermost torch modules that `value` holds, each once, in a fixed order."""
    seen: set[int] = set()
    pending = [value]
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | FunctionType | torch.Tensor):
            continue
        seen.add(id(item))
        if isinstance(item, nn.Module):
            yield item
        elif isinstance(item, list | tuple):
            pending.extend(reversed(item))
        else:
            members = item if isinstance(item, dict) else getattr(item, "__dict__", {})
            pending.extend(members[key] for key in sorted(members, key=str, reverse=True))


def _outline(module: nn.Module) -> list[Any]:
    # Not the class's module: one class is in __main__ when saved and in a named file when read.
    settings = {
        name: repr(value)
        for name, value in vars(module).items()
        if isinstance(value, int | float | str)
        and not name.startswith("_")
        and name not in ("training", "device")
    }
    return [type(module).__name__, settings]
