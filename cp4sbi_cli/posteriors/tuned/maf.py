"""sbi's masked autoregressive flow (Papamakarios et al., 2017), as nflows builds it."""

from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.tuned.autoregressive import Autoregressive, Made
from cp4sbi_cli.posteriors.tuned.flow import Flow
from cp4sbi_cli.posteriors.tuned.layers import Dense
from cp4sbi_cli.posteriors.tuned.program import Op


def build_maf(dim: int, settings: dict[str, Any], arrays: Arrays) -> Flow:
    """The flow that sbi.reading.flows described."""
    mades, order = [], np.arange(dim)
    for index in range(settings["transforms"]):
        stored = unnest(str(index), arrays)
        mades.append(_made(stored, settings["hidden_layers"], np.argsort(order)))
        order = order[stored["permutation"]]
    constants = [settings["least_scale"]]
    return Autoregressive(mades, Op.TANH, Op.AFFINE, Op.INVERSE_AFFINE, constants).flow(np.tanh)


def _made(stored: Arrays, hidden_layers: int, place: Array) -> Made:
    """One transform, with the permutations before it folded into its weights."""
    first, *rest = (Dense.read(stored, f"hidden/{i}") for i in range(hidden_layers))
    if stored["degrees"].shape != first.bias.shape:
        raise ValueError("the sizes of its layers do not fit together")
    outputs = (2 * place[:, None] + np.arange(2)).ravel()
    return Made.of(
        Dense.read(stored, "context"),
        [first.part(slice(None), place), *rest],
        Dense.read(stored, "output").part(outputs, slice(None)),
    )
