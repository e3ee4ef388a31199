"""sbi's mixture density network as plain arrays, for tuned.mdn."""

from typing import Any

from cp4sbi_cli.arrays import Array, nest
from cp4sbi_cli.posteriors.sbi.reading.estimator import EstimatorRecipe
from cp4sbi_cli.posteriors.sbi.reading.layers import describe_layers
from cp4sbi_cli.posteriors.sbi.reading.structure import array, exactly, linear, require
from cp4sbi_cli.posteriors.sbi.releases import MixtureNetwork


def describe_mdn(estimator: Any, dim: int) -> EstimatorRecipe:
    """Describe a MixtureDensityEstimator."""
    require(getattr(estimator, "_prior_transform", None) is None, "it maps θ to an unbounded space")
    scaling = (estimator._transform_shift, estimator._transform_scale)
    mean, std = map(array, scaling) if estimator.has_input_transform else (0.0, 1.0)
    return describe_mixture(estimator.net, dim, mean, std)


def describe_mixture(
    net: Any, dim: int, mean: Array | float, std: Array | float
) -> EstimatorRecipe:
    """Describe its network, which gives the distribution of (θ − mean) / std."""
    exactly(net, MixtureNetwork)
    kinds, layers = describe_layers(net._hidden_net)
    logits = linear(net._logits_layer)
    no_outputs = {name: values[:0] for name, values in logits.items()}
    arrays = (
        nest("layers", layers)
        | nest("logits", logits)
        | nest("means", linear(net._means_layer))
        | nest("diagonal", linear(net._unconstrained_diagonal_layer))
        | nest("upper", linear(net._upper_layer) if dim > 1 else no_outputs)
    )
    settings = {"layers": kinds, "ridge": float(net._epsilon)}
    return EstimatorRecipe("mdn", settings, arrays, mean, std)
