"""From whatever was unpickled to a Model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sbi
import torch
from nflows.flows import Flow
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.neural_nets.estimators import NFlowsFlow
from sbi.utils.sbiutils import Standardize

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.posteriors import kinds
from cp4sbi_cli.posteriors.model import Model, RunningModel
from cp4sbi_cli.posteriors.probes import make_probes
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.pickles import Trainer
from cp4sbi_cli.posteriors.sbi.reading.digest import networks_in
from cp4sbi_cli.posteriors.sbi.reading.prior import describe_prior

# In nats. Rounding gives about 1e-5, and up to 1e-3 where a posterior is very sharp.
_PROBE_TOLERANCE = 0.005


def convert(loaded: Any, label: str) -> Model:
    """The model of the one sbi posterior in `loaded`, which may be changed."""
    posterior = _posterior_in(loaded, label)
    weights = (weight for net in networks_in(posterior) for weight in net.parameters())
    if any(weight.isnan().any() for weight in weights):
        raise InputError(f"{label} has NaN among its weights: training diverged. Train it again.")
    try:
        _wrap_bare_flow(posterior)
        model = _first_faithful(posterior, label)
    except AttributeError as error:
        # Unpickling fills objects in without checking them against their classes.
        raise InputError(
            f"{label} lacks a part that sbi {sbi.__version__} expects ({error}); it was probably "
            "saved by another release. Load its state_dict() into this one and save that."
        ) from error
    if model is None:
        raise InputError(
            f"{label} is a {type(posterior).__name__}, which cp4sbi cannot run. Wrap it in a "
            "plugin (--posterior file.py:name), or store its draws."
        )
    return model


def _first_faithful(posterior: Any, label: str) -> Model | None:
    """The model of the first kind that takes this posterior and reproduces its densities."""
    for recipe in kinds.recipes_for(posterior):
        limits.check(f"{label}: the number of parameters", recipe.dim, limits.DIMENSIONS)
        try:
            prior = describe_prior(_prior_of(posterior), recipe.dim)
        except ValueError as error:
            raise InputError(
                f"{label}: its prior is not over its {recipe.dim} parameters. Build the posterior "
                "with a prior over just those."
            ) from error
        model = Model(recipe, prior, sbi.__version__)
        if recipe.density != "normalised" or recipe.x_shape is None:
            return model
        running = RunningModel(model, LoadOptions())
        original = recipe.original_log_prob
        probes = make_probes(running, _plausible_xs(posterior, recipe.x_shape), original)
        if original is None or (probes and probes.error(running) <= _PROBE_TOLERANCE):
            return replace(model, probes=probes)
        log.info(f"{label} is left to sbi, as the tuned path could not be shown to match it.")
    return None


def _posterior_in(loaded: Any, label: str) -> Any:
    # A mapping is what posterior.save() writes, and how people keep a posterior with its prior.
    members = list(loaded.values()) if isinstance(loaded, Mapping) else [loaded]
    if isinstance(loaded, list | tuple):
        members = list(loaded)
    posteriors = [member for member in members if isinstance(member, NeuralPosterior)]
    if len(posteriors) == 1:
        return posteriors[0]
    if posteriors:
        raise InputError(f"{label} holds {len(posteriors)} posteriors. Save the one to use alone.")
    if any(isinstance(member, Trainer) for member in members):
        found = "a trainer"
    elif any(isinstance(member, torch.nn.Module) for member in members):
        found = "a bare network, without its prior"
    elif members and all(isinstance(member, torch.Tensor) for member in members):
        found = "only tensors"
    else:
        found = f"a {type(loaded).__name__}"
    raise InputError(
        f"{label} holds {found}, not an sbi posterior. Save the result of "
        "trainer.build_posterior() with its save() method."
    )


def _wrap_bare_flow(posterior: Any) -> None:
    """Up to sbi 0.22, the estimator was nflows' Flow itself and the posterior kept x's shape."""
    flow = getattr(posterior, "posterior_estimator", None)
    if isinstance(flow, Flow) and posterior._x_shape is not None:
        shapes = flow._distribution._shape, posterior._x_shape[1:]
        posterior.posterior_estimator = NFlowsFlow(flow, *shapes)


def _prior_of(posterior: Any) -> Any:
    prior = getattr(posterior, "prior", None)
    return getattr(posterior.potential_fn, "prior", None) if prior is None else prior


def _plausible_xs(posterior: Any, x_shape: tuple[int, ...]) -> Array:
    """Made-up observations, near the training data if the network remembers where that was."""
    xs = 0.5 * np.random.default_rng(0).standard_normal((3, *x_shape))
    for module in (module for net in networks_in(posterior) for module in net.modules()):
        if isinstance(module, Standardize) and module.mean.shape in ((), x_shape):
            return (xs * module.std.numpy() + module.mean.numpy()).astype(np.float32)
    # Raw x may have to be positive, or whole.
    xs[1], xs[2] = np.abs(xs[1]), 1
    return xs.astype(np.float32)
