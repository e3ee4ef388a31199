"""A torch prior as a BoxPrior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sbi.utils import BoxUniform, MultipleIndependent
from sbi.utils.user_input_checks_utils import PytorchReturnTypeWrapper
from torch import distributions

from cp4sbi_cli.posteriors.prior import BoxPrior, Factor
from cp4sbi_cli.posteriors.sbi.reading.support import column_values, intervals
from cp4sbi_cli.posteriors.sbi.releases import OneDimPriorWrapper
from cp4sbi_cli.posteriors.sbi.running.starts import unconditioned

_Marginal = tuple[str, float, float]

# The family, and the attributes that hold its two parameters.
_FAMILIES: dict[type, tuple[str, str, str]] = {
    distributions.Uniform: ("uniform", "low", "high"),
    distributions.Normal: ("normal", "loc", "scale"),
    distributions.LogNormal: ("log-normal", "loc", "scale"),
}
_DENSITIES: dict[type, Callable[[Any], Factor]] = {
    distributions.Beta: lambda p: ("beta", p.concentration1, p.concentration0),
    distributions.Cauchy: lambda p: ("cauchy", p.loc, p.scale),
    distributions.Exponential: lambda p: ("expon", 0.0, 1 / p.rate),
    distributions.Gamma: lambda p: ("gamma", p.concentration, 0.0, 1 / p.rate),
    distributions.HalfCauchy: lambda p: ("halfcauchy", 0.0, p.scale),
    distributions.HalfNormal: lambda p: ("halfnorm", 0.0, p.scale),
    distributions.Laplace: lambda p: ("laplace", p.loc, p.scale),
    distributions.LogNormal: lambda p: ("lognorm", p.scale, 0.0, p.loc.double().exp()),
    distributions.Normal: lambda p: ("norm", p.loc, p.scale),
    distributions.StudentT: lambda p: ("t", p.df, p.loc, p.scale),
    distributions.Uniform: lambda p: ("uniform", p.low, p.high.double() - p.low),
}
_EXPONENTIATED: dict[str, Callable[[float, float], Factor]] = {
    "norm": lambda mean, sd: ("lognorm", sd, 0.0, math.exp(mean)),
    "uniform": lambda low, width: ("loguniform", math.exp(low), math.exp(low + width)),
}


def prior_of(posterior: Any, dim: int) -> BoxPrior | None:
    """A posterior's prior, or the box of its free parameters where others are held fixed."""
    if getattr(posterior, "prior", None) is not None:
        return describe_prior(posterior.prior, dim)
    potential, start = unconditioned(posterior.potential_fn, getattr(posterior, "proposal", None))
    if start.fixed is None or start.free is None:
        return describe_prior(getattr(potential, "prior", None), dim)
    whole, free = describe_prior(start.prior, start.fixed.numel()), start.free.numpy()
    return whole and BoxPrior(
        whole.low[free],
        whole.high[free],
        whole.open_ends[:, free],
        tuple(whole.families[column] for column in free),
        whole.parameters[free],
    )


def is_uniform(prior: Any) -> bool:
    """Whether a prior is uniform on a box, which then says all about it."""
    if not isinstance(prior, distributions.Distribution):
        return False
    dim = prior.batch_shape.numel() * prior.event_shape.numel()
    return all(family == "uniform" for family, *_ in _marginals(prior, dim))


def describe_prior(prior: Any, dim: int) -> BoxPrior | None:
    """The prior as arrays. It stays in torch as well unless it declares a box as its support."""
    if prior is None:
        return None
    box, marginals = intervals(prior, dim), _marginals(prior, dim)
    return BoxPrior(
        low=np.array([interval.low for interval in box], float),
        high=np.array([interval.high for interval in box], float),
        open_ends=np.array([interval.open_ends for interval in box]).T,
        families=tuple(marginal[0] for marginal in marginals),
        parameters=np.array([marginal[1:] for marginal in marginals], np.float32).astype(float),
        live=None if all(interval.exact for interval in box) else prior,
        factors=_factors(prior, dim),
    )


def _factors(prior: Any, dim: int) -> tuple[Factor, ...] | None:
    """The prior's density in SciPy's terms. Only types that are known exactly are read."""
    prior = _unwrapped(prior)
    kind = type(prior)
    if kind is MultipleIndependent and prior.ndims == dim:
        parts = [_factors(*part) for part in zip(prior.dists, prior.dims_per_dist, strict=True)]
        return None if None in parts else tuple(one for part in parts for one in part or ())
    if kind is distributions.MultivariateNormal and prior.loc.numel() == dim:
        factor = prior.scale_tril.reshape(dim, dim).tolist()
        return (("multivariate_normal", prior.loc.ravel().tolist(), factor),)
    if kind is distributions.TransformedDistribution and _is_exp(prior.transforms):
        inner = _factors(prior.base_dist, dim) or (("unknown",),)
        if not all(name in _EXPONENTIATED for name, *_ in inner):
            return None
        return tuple(_EXPONENTIATED[name](*arguments) for name, *arguments in inner)
    if kind not in _DENSITIES:
        return None
    name, *arguments = _DENSITIES[kind](prior)
    columns = zip(*(column_values(value, dim) for value in arguments), strict=True)
    return tuple((name, *map(float, values)) for values in columns)


def _marginals(prior: Any, dim: int) -> list[_Marginal]:
    prior = _unwrapped(prior)
    kind = type(prior)
    if kind is MultipleIndependent and prior.ndims == dim:
        parts = zip(prior.dists, prior.dims_per_dist, strict=True)
        return [marginal for part, size in parts for marginal in _marginals(part, size)]
    if kind is distributions.TransformedDistribution and _is_exp(prior.transforms):
        return [
            (f"log-{family}" if family in ("uniform", "normal") else "unknown", first, second)
            for family, first, second in _marginals(prior.base_dist, dim)
        ]
    if kind is distributions.MultivariateNormal:
        family, values = "normal", [prior.loc, prior.scale_tril.double().norm(dim=-1)]
    elif kind in _FAMILIES:
        family, *names = _FAMILIES[kind]
        values = [getattr(prior, name) for name in names]
    else:
        family, values = "unknown", [0.0, 0.0]
    firsts, seconds = (column_values(value, dim) for value in values)
    return [(family, *pair) for pair in zip(firsts, seconds, strict=True)]


def _unwrapped(prior: Any) -> Any:
    """Without the wrappers that change neither its density nor its marginals."""
    if type(prior) in (distributions.Independent, BoxUniform):
        return _unwrapped(prior.base_dist)
    if type(prior) in (PytorchReturnTypeWrapper, OneDimPriorWrapper):
        return _unwrapped(prior.prior)
    return prior


def _is_exp(transforms: list[Any]) -> bool:
    return [type(transform) for transform in transforms] == [distributions.ExpTransform]
