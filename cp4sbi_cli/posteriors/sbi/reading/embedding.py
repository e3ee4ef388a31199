"""An embedding network: as plain layers where it is made of them, else left in torch."""

from dataclasses import dataclass, field
from typing import Any

from sbi.neural_nets.embedding_nets import PermutationInvariantEmbedding
from sbi.utils.sbiutils import Standardize
from torch import nn

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.layers import describe_layers
from cp4sbi_cli.posteriors.sbi.reading.structure import UnrecognisedError


@dataclass(frozen=True)
class EmbeddingRecipe:
    """The arguments of posteriors.embedding.build_embedding."""

    settings: dict[str, Any]
    arrays: Arrays = field(default_factory=dict)
    live: Any = None
    nan_padding: bool = False


def describe_embedding(net: Any) -> EmbeddingRecipe:
    """Describe a torch module that takes a batch of x."""
    try:
        kinds, arrays = describe_layers(net)
    except UnrecognisedError:
        return EmbeddingRecipe({"digest": digest(net)}, live=net, nan_padding=accepts_nan(net))
    return EmbeddingRecipe({"layers": kinds}, arrays)


def accepts_nan(net: Any) -> bool:
    """Whether the network reads NaN in x as padding."""
    if isinstance(net, nn.Sequential):
        return accepts_nan(next((one for one in net if not isinstance(one, Standardize)), None))
    return bool(getattr(net, "accepts_nan_input", isinstance(net, PermutationInvariantEmbedding)))
