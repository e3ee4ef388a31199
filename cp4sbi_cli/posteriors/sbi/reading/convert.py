"""From whatever was unpickled to a Model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sbi
import torch
from nflows.flows import Flow
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.neural_nets.estimators import NFlowsFlow

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.posteriors import kinds
from cp4sbi_cli.posteriors.model import Model
from cp4sbi_cli.posteriors.sbi.pickles import Trainer
from cp4sbi_cli.posteriors.sbi.reading.digest import networks_in
from cp4sbi_cli.posteriors.sbi.reading.identity import identity
from cp4sbi_cli.posteriors.sbi.reading.prior import prior_of
from cp4sbi_cli.posteriors.sbi.reading.trial import must_run, try_out

# In nats. Rounding gives about 1e-5, and up to 1e-3 where a posterior is very sharp.
_PROBE_TOLERANCE = 0.005


def convert(loaded: Any, label: str, version: str | None = None) -> Model:
    """The model of the one sbi posterior in `loaded`, which may be changed.

    `version` is that of the sbi which saved it, if known.
    """
    posterior = _posterior_in(loaded, label)
    weights = (weight for net in networks_in(posterior) for weight in net.parameters())
    if any(weight.isnan().any() for weight in weights):
        raise InputError(f"{label} has NaN among its weights: training diverged. Train it again.")
    with must_run(label, version):
        _wrap_bare_flow(posterior)
        model = _first_faithful(posterior, label)
    if model is None:
        raise InputError(
            f"{label} is a {type(posterior).__name__}, which cp4sbi cannot run. Wrap it in a "
            "plugin (--posterior file.py:name), or store its draws."
        )
    return model


def reopened(model: Model, label: str) -> Model:
    """A packed model whose pickle was just opened, perhaps by another release of sbi or of ours."""
    with must_run(label, model.sbi_version):
        model = replace(model, identity=model.identity or identity(model))
        moved = model.sbi_version != sbi.__version__
        if moved or model.probes is None:
            _, probes = try_out(model, model.live, label)
            if moved and not (probes and model.probes):
                log.warning(
                    f"{label} was packed with sbi {model.sbi_version} and is run by sbi "
                    f"{sbi.__version__}. It cannot be checked that they give the same draws."
                )
    return model


def _first_faithful(posterior: Any, label: str) -> Model | None:
    """The model of the first kind that takes this posterior and reproduces its densities."""
    for recipe in kinds.recipes_for(posterior):
        limits.check(f"{label}: the number of parameters", recipe.dim, limits.DIMENSIONS)
        try:
            prior = prior_of(posterior, recipe.dim)
        except ValueError as error:
            raise InputError(
                f"{label}: its prior is not over its {recipe.dim} parameters. Build the posterior "
                "with a prior over just those."
            ) from error
        model = Model(recipe, prior, sbi.__version__)
        model = replace(model, identity=identity(model))
        running, probes = try_out(model, posterior, label)
        copied = recipe.original_log_prob is not None
        if not copied or (probes and probes.error(running) <= _PROBE_TOLERANCE):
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
        "trainer.build_posterior(), with its save() method or torch.save."
    )


def _wrap_bare_flow(posterior: Any) -> None:
    """Up to sbi 0.22, the estimator was nflows' Flow itself and the posterior kept x's shape."""
    flow = getattr(posterior, "posterior_estimator", None)
    if isinstance(flow, Flow) and posterior._x_shape is not None:
        shapes = flow._distribution._shape, posterior._x_shape[1:]
        posterior.posterior_estimator = NFlowsFlow(flow, *shapes)
