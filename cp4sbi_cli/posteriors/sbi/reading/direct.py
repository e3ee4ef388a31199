"""The sbi posteriors that run on the tuned path: NPE with a MAF, an NSF or an MDN."""

from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets.estimators import NFlowsFlow

from cp4sbi_cli.arrays import Array, nest
from cp4sbi_cli.errors import log
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.reading.embedding import describe_embedding
from cp4sbi_cli.posteriors.sbi.reading.flows import describe_flow
from cp4sbi_cli.posteriors.sbi.reading.mdn import describe_mdn
from cp4sbi_cli.posteriors.sbi.reading.structure import UnrecognisedError, exactly, require
from cp4sbi_cli.posteriors.sbi.releases import MixtureDensityEstimator, NpeAPosterior

_ESTIMATORS = {NFlowsFlow: describe_flow, MixtureDensityEstimator: describe_mdn}


def describe(posterior: Any) -> Recipe | None:
    """The recipe of a posterior whose structure is known exactly; None for any other."""
    if type(posterior) not in (DirectPosterior, NpeAPosterior):
        return None
    # Before sbi 0.28, it is the posterior and not its estimator that corrects for NPE-A's proposal.
    if getattr(posterior, "_apply_correction", False):
        return None
    try:
        return _recipe(exactly(posterior.posterior_estimator, *_ESTIMATORS).eval())
    except UnrecognisedError as difference:
        log.info(f"This posterior does not take the tuned path, as {difference}.")
        return None


def _recipe(estimator: Any) -> Recipe:
    require(len(estimator.input_shape) == 1, "its θ is not a vector")
    dim = int(estimator.input_shape[0])
    core = _ESTIMATORS[type(estimator)](estimator, dim)
    embedding = describe_embedding(estimator.embedding_net)
    return Recipe(
        builder="tuned",
        kind=core.kind,
        density="normalised",
        dim=dim,
        x_shape=tuple(estimator.condition_shape),
        settings={"estimator": core.settings, "embedding": embedding.settings},
        arrays={"mean": np.full(dim, core.mean), "std": np.full(dim, core.std)}
        | nest("estimator", core.arrays)
        | nest("embedding", embedding.arrays),
        live=embedding.live,
        nan_padding=embedding.nan_padding,
        original_log_prob=partial(_log_prob, estimator),
    )


def _log_prob(estimator: Any, theta: Array, x: Array) -> Array:
    with torch.no_grad():
        return estimator.log_prob(torch.tensor(theta[:, None]), torch.tensor(x[None]))[:, 0].numpy()
