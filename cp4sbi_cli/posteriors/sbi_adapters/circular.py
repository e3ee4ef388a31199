"""zuko's circular splines draw from [−π, π] alone, but repeat their density on every turn."""

import math
from functools import partial
from typing import Any

import torch
from sbi.neural_nets.estimators import ZukoFlow
from zuko.distributions import BoxUniform


def keep_to_one_turn(estimator: Any) -> None:
    """Make every circular flow in the estimator give no density where it never draws."""
    for module in estimator.modules():
        if type(module) is ZukoFlow and getattr(module.net.base, "f", None) is BoxUniform:
            vars(module)["log_prob"] = partial(_log_prob, module)


def _log_prob(flow: Any, input: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
    # sbi never rescales θ for these flows, so it is the angle itself.
    on_first_turn = (input.abs() <= math.pi).all(dim=-1)
    return torch.where(on_first_turn, ZukoFlow.log_prob(flow, input, condition), -math.inf)
