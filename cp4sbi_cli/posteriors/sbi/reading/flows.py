"""sbi's MAF and NSF as plain arrays, for tuned.maf and tuned.nsf."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from nflows import distributions, flows, transforms
from nflows.nn.nets import resnet
from nflows.transforms import made
from sbi.neural_nets.net_builders.flow import ContextSplineMap
from torch.nn import functional

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.posteriors.sbi.reading.estimator import EstimatorRecipe
from cp4sbi_cli.posteriors.sbi.reading.layers import describe_layers
from cp4sbi_cli.posteriors.sbi.reading.mdn import describe_mixture
from cp4sbi_cli.posteriors.sbi.reading.structure import array, exactly, linear, require, shared
from cp4sbi_cli.posteriors.sbi.releases import MixtureNetwork, StandardizingTransform

_Described = tuple[dict[str, Any], Arrays]

# The last two are from before sbi 0.28.
_SCALINGS = (
    StandardizingTransform,
    transforms.PointwiseAffineTransform,
    transforms.AffineTransform,
)


def describe_flow(estimator: Any, dim: int) -> EstimatorRecipe:
    """Describe an NFlowsFlow."""
    flow = exactly(estimator.net, flows.Flow)
    whole = exactly(flow._transform, transforms.CompositeTransform, transforms.IdentityTransform)
    parts = getattr(whole, "_transforms", [])
    steps = [step for step in parts if type(step) is not transforms.IdentityTransform]
    scaled = steps and isinstance(steps[0], _SCALINGS)
    mean, std = _scaling(steps.pop(0)) if scaled else (0.0, 1.0)
    if type(flow._distribution) is MixtureNetwork and not steps:
        return describe_mixture(flow._distribution, dim, mean, std)

    exactly(flow._distribution, distributions.StandardNormal)
    require(steps, "it has no transforms")
    read: Callable[..., _Described]
    if isinstance(steps[0], transforms.MaskedAffineAutoregressiveTransform):
        kind, read, group = "maf", _autoregressive, 2
    else:
        kind, read, group = ("nsf", _coupling, 2) if dim > 1 else ("nsf", _lone_spline, 1)
    require(len(steps) % group == 0, "it has other transforms than sbi's MAF and NSF")
    described = [read(*steps[start : start + group]) for start in range(0, len(steps), group)]
    settings = shared([settings for settings, _ in described]) | {"transforms": len(described)}
    arrays: Arrays = {}
    for index, (_, values) in enumerate(described):
        arrays |= nest(str(index), values)
    return EstimatorRecipe(kind, settings, arrays, mean, std)


def _scaling(transform: Any) -> tuple[Array, Array]:
    if type(exactly(transform, *_SCALINGS)) is StandardizingTransform:
        return array(transform.mean), array(transform.std)
    shift, scale = array(transform._shift).astype(float), array(transform._scale).astype(float)
    return -shift / scale, 1 / scale


def _autoregressive(transform: Any, permutation: Any) -> _Described:
    exactly(transform, transforms.MaskedAffineAutoregressiveTransform)
    exactly(permutation, transforms.RandomPermutation, transforms.ReversePermutation)
    net = exactly(transform.autoregressive_net, made.MADE)
    blocks = [exactly(block, made.MaskedFeedforwardBlock) for block in net.blocks]
    require(not net.use_residual_blocks, "it has residual blocks")
    require(all(block.batch_norm is None for block in blocks), "it has batch norm")
    _require_activation([net, *blocks], torch.tanh, functional.tanh)

    degrees, inputs = array(net.initial_layer.degrees), np.arange(1, transform.features + 1)
    arrays = {"degrees": degrees, "permutation": array(permutation._permutation)}
    arrays |= nest("context", linear(getattr(net, "context_layer", None)))
    arrays |= nest("hidden/0", _masked(net.initial_layer, degrees[:, None] >= inputs))
    for index, block in enumerate(blocks, start=1):
        arrays |= nest(f"hidden/{index}", _masked(block.linear, degrees[:, None] >= degrees))
    arrays |= nest("output", _masked(net.final_layer, inputs.repeat(2)[:, None] > degrees))
    settings = {"width": len(degrees), "hidden_layers": len(blocks) + 1}
    return settings | {"least_scale": float(transform._epsilon)}, arrays


def _masked(layer: Any, expected: Array) -> Arrays:
    arrays = linear(layer, made.MaskedLinear)
    require(np.array_equal(array(layer.mask), expected), "it has unusual masks")
    return arrays | {"weight": np.where(expected, arrays["weight"], 0)}


def _coupling(transform: Any, mixing: Any) -> _Described:
    settings = _spline(transform)
    net = exactly(transform.transform_net, resnet.ResidualNet)
    blocks = [exactly(block, resnet.ResidualBlock) for block in net.blocks]
    require(blocks and net.context_features, "it has no blocks or no context")
    require(not any(block.use_batch_norm for block in blocks), "it has batch norm")
    _require_activation(blocks, torch.relu, functional.relu)

    kept, changed = array(transform.identity_features), array(transform.transform_features)
    arrays = {"kept": kept, "changed": changed} | nest("first", linear(net.initial_layer))
    for index, block in enumerate(blocks):
        layers = (*block.linear_layers, block.context_layer)
        for name, layer in zip(("inner", "outer", "gate"), layers, strict=True):
            arrays |= nest(f"blocks/{index}/{name}", linear(layer))
    arrays |= nest("output", _tempered(linear(net.final_layer), transform))
    arrays |= nest("linear", _lu_product(mixing))
    return settings | {"width": int(net.hidden_features), "blocks": len(blocks)}, arrays


def _lone_spline(transform: Any) -> _Described:
    settings = _spline(transform)
    require(transform.num_transform_features == 1, "a coupling changes nothing")
    predictor = exactly(transform.transform_net, ContextSplineMap).spline_predictor
    kinds, arrays = describe_layers(predictor)
    arrays |= nest(str(len(kinds) - 1), _tempered(linear(predictor[-1]), transform))
    return settings | {"layers": kinds}, nest("layers", arrays)


def _spline(transform: Any) -> dict[str, Any]:
    exactly(transform, transforms.PiecewiseRationalQuadraticCouplingTransform)
    plain = transform.tails == "linear" and transform.unconditional_transform is None
    require(plain and transform.num_bins > 1, "it has unusual splines")
    return {
        "bins": int(transform.num_bins),
        "bound": float(transform.tail_bound),
        "least_width": float(transform.min_bin_width),
        "least_height": float(transform.min_bin_height),
        "least_slope": float(transform.min_derivative),
    }


def _tempered(layer: Arrays, transform: Any) -> Arrays:
    """Fold in nflows' division of the logits of widths and heights by √(hidden units)."""
    bins = transform.num_bins
    is_logit = np.arange(len(layer["bias"])) % (3 * bins - 1) < 2 * bins
    divisor = np.where(is_logit, np.sqrt(transform.transform_net.hidden_features), 1)
    weight, bias = layer["weight"] / divisor[:, None], layer["bias"] / divisor
    return {"weight": weight.astype(np.float32), "bias": bias.astype(np.float32)}


def _lu_product(mixing: Any) -> Arrays:
    # In float64, then rounded: the bits, and so the fingerprint, must not depend on the processor.
    dim = exactly(mixing, transforms.LULinear).features
    diagonal = np.logaddexp(0, array(mixing.unconstrained_upper_diag).astype(float)) + mixing.eps
    lower, upper = np.eye(dim), np.diag(diagonal)
    lower[mixing.lower_indices] = array(mixing.lower_entries)
    upper[mixing.upper_indices] = array(mixing.upper_entries)
    return {"weight": (lower @ upper).astype(np.float32), "bias": array(mixing.bias)}


def _require_activation(modules: list[Any], *functions: Any) -> None:
    require(all(one.activation in functions for one in modules), "it has another activation")
