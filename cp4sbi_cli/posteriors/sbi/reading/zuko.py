"""zuko's MAF and NSF as plain arrays, for tuned.zuko."""

import inspect
from functools import partial
from typing import Any

import numpy as np
import torch
import zuko
from torch import nn
from torch.distributions import transforms
from zuko.flows import ElementWiseTransform, MaskedAutoregressiveTransform
from zuko.transforms import MonotonicAffineTransform, MonotonicRQSTransform

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.posteriors.sbi import releases
from cp4sbi_cli.posteriors.sbi.reading.estimator import EstimatorRecipe
from cp4sbi_cli.posteriors.sbi.reading.structure import (
    UnrecognisedError,
    array,
    exactly,
    linear,
    require,
    shared,
)
from cp4sbi_cli.posteriors.tuned.zuko import IDENTITY, LOG, LOGIT, read_made

_ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh", nn.ELU: "elu", nn.SiLU: "silu"}
_LINKS = {transforms.ExpTransform: LOG, transforms.SigmoidTransform: LOGIT}
_UNCONDITIONAL = (releases.ZukoStandardizingTransform, zuko.flows.UnconditionalTransform)


def describe_zuko(estimator: Any, dim: int) -> EstimatorRecipe:
    """Describe a ZukoFlow."""
    try:
        return _flow(estimator.net, dim)
    except (AttributeError, KeyError) as error:
        raise UnrecognisedError("its release of zuko builds it in another way") from error


def _flow(net: Any, dim: int) -> EstimatorRecipe:
    exactly(net, zuko.flows.Flow, zuko.flows.MAF, zuko.flows.NSF)
    base = exactly(net.base, zuko.flows.UnconditionalDistribution)()
    normal = type(base) is zuko.distributions.DiagNormal
    require(normal and not (base.mean.any() or (base.stddev != 1).any()), "it has another base")
    steps = list(exactly(net.transform, releases.LazyComposedTransform).transforms)
    scaled = steps and type(steps[0]) in _UNCONDITIONAL
    to_theta = exactly(steps.pop(0), *_UNCONDITIONAL)().inv if scaled else None
    links, mean, std = _link(to_theta or transforms.identity_transform, dim)

    described = [_transform(step, dim) for step in steps]
    settings = shared([settings for settings, _ in described]) | {"transforms": len(described)}
    # float32 may round a θ at the end of its range this far beyond it.
    arrays = {"links": links.astype(int), "slack": 2.0**-22 * (1 + np.abs(mean / std))}
    for index, (_, values) in enumerate(described):
        arrays |= nest(str(index), values)
    return EstimatorRecipe("zuko", settings, arrays, mean, std)


def _link(transform: Any, dim: int) -> Array:
    """(3, d) the link, mean and std with which a map of torch's is mean + std · link⁻¹(u)."""
    result = np.array([[IDENTITY], [0.0], [1.0]]).repeat(dim, axis=1)
    cls = type(transform)
    if cls is transforms.IndependentTransform:
        return _link(transform.base_transform, dim)
    if cls is transforms.CatTransform and transform.dim == -1:
        return np.hstack([*map(_link, transform.transforms, transform.lengths)])
    if cls is transforms.ComposeTransform:
        for index, part in enumerate(transform.parts):
            links, mean, std = _link(part, dim)
            require(index == 0 or not links.any(), "it has another map of θ")
            result = np.array([result[0] + links, mean + std * result[1], std * result[2]])
    elif cls is transforms.AffineTransform:
        result[1:] = [_values(transform.loc, dim), _values(transform.scale, dim)]
    elif cls is transforms._InverseTransform:
        links, mean, std = _link(transform.inv, dim)
        require(not links.any(), "it has another map of θ")
        result[1:] = -mean / std, 1 / std
    else:
        require(cls in _LINKS, f"it has a {cls.__name__}")
        result[0] = _LINKS[cls]
    return result


def _values(given: Any, dim: int) -> Array:
    return np.broadcast_to(torch.as_tensor(given).detach().double().numpy().ravel(), dim)


def _transform(step: Any, dim: int) -> tuple[dict[str, Any], Arrays]:
    # With one parameter, zuko builds a plain network of x alone.
    cls = MaskedAutoregressiveTransform if dim > 1 else ElementWiseTransform
    modules = list(exactly(exactly(step, cls).hyper, zuko.nn.MaskedMLP, zuko.nn.MLP))
    for module in modules:
        exactly(module, zuko.nn.MaskedLinear, zuko.nn.Linear, *_ACTIVATIONS)
    require(len(modules) > 1 and len(modules) % 2, "it has no hidden layer")
    activations = [exactly(module, *_ACTIVATIONS) for module in modules[1::2]]
    require(all(getattr(one, "alpha", 1) == 1 for one in activations), "it has an unusual ELU")
    *hidden, output = (_layer(module) for module in modules[::2])
    if dim == 1:
        hidden[0]["weight"] = np.pad(hidden[0]["weight"], [(0, 0), (1, 0)])
    settings = _univariate(step)
    if "bound" not in settings:  # (shift, scale) becomes (scale, shift)
        output = {name: values[np.arange(2 * dim) ^ 1] for name, values in output.items()}
    arrays = nest("output", output)
    for index, layer in enumerate(hidden):
        arrays |= nest(f"hidden/{index}", layer)

    try:
        passes = read_made(dim, len(hidden), arrays).passes.max() + 1
    except ValueError as error:
        raise UnrecognisedError(error) from error
    require(passes <= getattr(step, "passes", 1), "it draws in too few passes for its masks")
    return settings | {
        "activation": shared([_ACTIVATIONS[type(one)] for one in activations]),
        "hidden_layers": len(hidden),
        "widths": [len(layer["bias"]) for layer in hidden],
    }, arrays


def _layer(module: Any) -> Arrays:
    arrays = linear(module, zuko.nn.MaskedLinear if hasattr(module, "mask") else zuko.nn.Linear)
    require(arrays["weight"].ndim == 2, "it has stacked layers")
    if hasattr(module, "mask"):
        arrays["weight"] = array(module.mask * module.weight)
    return arrays


def _univariate(step: Any) -> dict[str, Any]:
    """The settings of the map of one coordinate. Only a spline has a `bound`."""
    made = partial(step.univariate)
    known = made.func in (MonotonicAffineTransform, MonotonicRQSTransform) and not made.args
    require(known, "it is neither a MAF nor an NSF")
    given = {name: one.default for name, one in inspect.signature(made).parameters.items()}
    require(1e-30 < given["slope"] < 1, "it has an unusual slope")
    settings, shapes = {"slope": float(given["slope"])}, [tuple(shape) for shape in step.shapes]
    if made.func is MonotonicAffineTransform:
        require(shapes == [(), ()], "it has unusual affine maps")
        return settings
    bins = (step.total + 1) // 3
    require(bins > 1 and shapes == [(bins,), (bins,), (bins - 1,)], "it has unusual splines")
    return settings | {"bound": float(given["bound"]), "bins": bins}
