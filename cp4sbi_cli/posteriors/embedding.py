"""The network that summarises x before the density estimator sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.posteriors.tuned.layers import Layer, build_layers


@dataclass(frozen=True)
class Embedding:
    """One x → (k,) float32."""

    network: Layer
    learned: bool  # False where it only rescales or flattens x

    def __call__(self, x: Array) -> Array:
        return self.network(np.asarray(x, np.float32))


def build_embedding(settings: dict[str, Any], arrays: Arrays, live: Any, device: str) -> Embedding:
    """The embedding that sbi.reading.embedding described."""
    if "layers" in settings:
        network, learned = build_layers(settings["layers"], arrays), "linear" in settings["layers"]
    else:
        network, learned = _in_torch(live, device), True
    return Embedding(network, settings.get("learned", learned))


def _in_torch(module: Any, device: str) -> Layer:
    import torch

    from cp4sbi_cli.posteriors.sbi.running.runtime import torch_device

    module.eval().to(torch_device(device))

    def network(x: Array) -> Array:
        with torch.no_grad():
            return module(torch.tensor(x[None], device=device))[0].cpu().numpy()

    return network
