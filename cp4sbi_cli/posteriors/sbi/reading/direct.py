"""The sbi posteriors that run on the tuned path: NPE with a MAF, an NSF or an MDN."""

from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets.estimators import NFlowsFlow, ZukoFlow

from cp4sbi_cli.arrays import Array, nest
from cp4sbi_cli.errors import log
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.embedding import describe_embedding
from cp4sbi_cli.posteriors.sbi.reading.flows import describe_flow
from cp4sbi_cli.posteriors.sbi.reading.mdn import describe_mdn
from cp4sbi_cli.posteriors.sbi.reading.structure import UnrecognisedError, exactly, require
from cp4sbi_cli.posteriors.sbi.reading.zuko import describe_zuko
from cp4sbi_cli.posteriors.sbi.releases import MixtureDensityEstimator, NpeAPosterior
from cp4sbi_cli.posteriors.sbi.running.domains import domain

_ESTIMATORS = {
    NFlowsFlow: describe_flow,
    MixtureDensityEstimator: describe_mdn,
    ZukoFlow: describe_zuko,
}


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
    settings: dict[str, Any] = {"estimator": core.settings, "embedding": embedding.settings}
    if type(estimator) is ZukoFlow:
        # It stays the posterior that it is when left to sbi: same fingerprint, same summary of x.
        settings["digest"] = digest(estimator)
        settings["embedding"]["learned"] = bool(list(estimator.embedding_net.parameters()))
    return Recipe(
        builder="tuned",
        kind=core.kind,
        density="normalised",
        dim=dim,
        x_shape=tuple(estimator.condition_shape),
        settings=settings,
        arrays={"mean": np.full(dim, core.mean), "std": np.full(dim, core.std)}
        | nest("estimator", core.arrays)
        | nest("embedding", embedding.arrays),
        live=embedding.live,
        nan_padding=embedding.nan_padding,
        original_log_prob=partial(_log_prob, estimator),
    )


def _log_prob(estimator: Any, theta: Array, x: Array) -> Array:
    """NaN, which is not compared, outside the range that the estimator draws from."""
    points, in_range = torch.tensor(theta[:, None]), domain(estimator)
    with torch.no_grad():
        log_prob = estimator.log_prob(points, torch.tensor(x[None]))
        if in_range:
            log_prob[~in_range(points).all(dim=-1)] = torch.nan
    return log_prob[:, 0].numpy()
