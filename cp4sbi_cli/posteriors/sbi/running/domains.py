"""Estimators that draw from a bounded range, but that sbi lets give densities beyond it.

zuko's circular splines repeat theirs on every turn. A map to unconstrained space clamps what is
outside its range, where the density can then be any number at all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from sbi.neural_nets.estimators import ZukoFlow
from torch import Tensor
from torch.distributions import AffineTransform
from zuko.distributions import BoxUniform

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.sbi.releases import CallableTransform, MixtureDensityEstimator

_Test = Callable[[Tensor], Tensor]  # θ (…, d) → (…, d) whether each value is in range


def keep_to_domains(estimator: Any) -> None:
    """Make every such part of the estimator give no density where it never draws."""
    for module in estimator.modules():
        if test := domain(module):
            vars(module)["log_prob"] = partial(_log_prob, module.log_prob, test)


def domain(module: Any) -> _Test | None:
    """The test of a module's range; None if that is everything."""
    if type(module) is MixtureDensityEstimator:
        link = getattr(module, "_prior_transform", None)
        return None if link is None else partial(_comes_back, link)
    if type(module) is not ZukoFlow:
        return None
    if getattr(module.net.base, "f", None) is BoxUniform:
        # Early releases of sbi standardise θ first; later ones take it for the angle itself.
        steps = getattr(module.net.transform, "transforms", [None])
        scaled = [getattr(step, "f", None) is AffineTransform for step in steps]
        if any(scaled[1:]):
            raise InputError(
                "This circular flow standardises θ last, as sbi did before 0.25, so its density "
                "is not that of its draws. Train it with z_score_theta='none', or a later sbi."
            )
        return lambda theta: (steps[0]()(theta) if scaled[0] else theta).abs() <= math.pi
    links = (part for part in module.net.modules() if type(part) is CallableTransform)
    return next((partial(_comes_back, link.transform) for link in links), None)


def _comes_back(link: Any, theta: Tensor) -> Tensor:
    one = torch.ones_like(theta)
    rounding = 1e-5 * (theta.abs() + (link.inv(one) - link.inv(-one)).abs())
    return (link.inv(link(theta)) - theta).abs() <= rounding


def _log_prob(
    plain: Callable[..., Tensor], test: _Test, input: Tensor, condition: Tensor
) -> Tensor:
    return torch.where(test(input).all(dim=-1), plain(input, condition), -math.inf)
