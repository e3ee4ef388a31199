"""Any estimator that can draw θ and give its density: zuko, nflows, MNPE, amortised VI."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.inference.posteriors import DirectPosterior, VIPosterior
from sbi.neural_nets.estimators.mixed_density_estimator import MixedDensityEstimator

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.embedding import accepts_nan
from cp4sbi_cli.posteriors.sbi.running import overflow, runtime
from cp4sbi_cli.posteriors.sbi.running.domains import keep_to_domains
from cp4sbi_cli.posteriors.sbi.running.embed_once import EmbedOnce
from cp4sbi_cli.posteriors.tuned.torch_noise import BLOCK


def describe(posterior: Any) -> Recipe | None:
    if runtime.samples_like(posterior, DirectPosterior):
        estimator = flow = posterior.posterior_estimator
        kind = _kind(estimator)
    elif runtime.samples_like(posterior, VIPosterior):
        estimator = _amortised(posterior)
        flow, kind = getattr(estimator, "_flow", estimator), "vi"
    else:
        return None
    dim = flow.input_shape.numel()
    return Recipe(
        builder="sbi-direct",
        kind=kind,
        density="normalised",
        dim=dim,
        x_shape=tuple(flow.condition_shape),
        settings={"digest": digest(estimator)},
        live=estimator,
        nan_padding=accepts_nan(flow.embedding_net),
        discrete=tuple(range(dim - len(_categories(estimator)), dim)),
    )


def _amortised(posterior: Any) -> Any:
    if getattr(posterior, "_mode", None) != "amortized":
        state = (
            "was fitted to one x" if posterior._trained_on is not None else "has not been trained"
        )
        raise InputError(
            f"This variational posterior {state}, and calibration needs a posterior for every x. "
            'Call its train_amortized() (from sbi 0.26), or build it with sample_with="mcmc".'
        )
    return posterior._amortized_q


def _kind(estimator: Any) -> str:
    if isinstance(estimator, MixedDensityEstimator):
        return "mnpe"
    # Before sbi 0.25, flow matching is a density estimator like any other.
    kinds = {"ZukoFlow": "zuko", "NFlowsFlow": "nflows", "FlowMatchingEstimator": "fmpe"}
    return kinds.get(type(estimator).__name__, "npe")


def _categories(estimator: Any) -> list[Array]:
    """The values that each discrete parameter can take. sbi puts these columns last."""
    if not isinstance(estimator, MixedDensityEstimator):
        return []
    net = estimator.discrete_net.net
    if hasattr(net, "categorical_values_per_var"):
        return [runtime.to_numpy(seen) for seen in net.categorical_values_per_var]
    # Earlier releases pad each parameter's values to one length; sbi 0.25 numbers them from 0.
    real = runtime.to_numpy(net.mask).astype(bool)
    values = getattr(net, "values_lookup", torch.arange(real.shape[1]).expand(real.shape))
    return [row[used] for row, used in zip(runtime.to_numpy(values), real, strict=True)]


@dataclass(frozen=True)
class EstimatorPosterior:
    info: PosteriorInfo
    estimator: EmbedOnce
    theta_shape: tuple[int, ...]
    categories: list[Array]

    def given(self, x: Array) -> "EstimatorConditional":
        condition = self.estimator.condition(x[None])
        return EstimatorConditional(self, condition, self.estimator.summary(condition))


@dataclass(frozen=True)
class EstimatorConditional:
    posterior: EstimatorPosterior
    condition: torch.Tensor
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        estimator = self.posterior.estimator
        theta = np.full((n, int(np.prod(self.posterior.theta_shape))), np.nan)
        with runtime.seeded(rng, estimator.device):
            for block in _blocks(theta):
                size = torch.Size([len(block)])
                drawn = overflow.attempt(partial(estimator.rest.sample, size, self.condition))
                if drawn is not None:
                    block[:] = drawn.reshape(block.shape)
        # By the same route as any other θ, so that draws and true values are scored alike.
        return theta, self.log_prob(theta)

    def log_prob(self, theta: Array) -> Array:
        possible = overflow.fits_float32(theta)
        for column, values in zip(theta.T[::-1], self.posterior.categories[::-1], strict=False):
            possible &= np.isin(np.where(possible, column, 0).astype(np.float32), values)
        log_prob = np.full(len(theta), -np.inf)
        if possible.any():
            log_prob[possible] = np.concatenate([*map(self._evaluate, _blocks(theta[possible]))])
        return np.where(np.isnan(log_prob), -np.inf, log_prob)

    def _evaluate(self, theta: Array) -> Array:
        estimator = self.posterior.estimator
        points = runtime.to_torch(theta, estimator.device).reshape(
            -1, 1, *self.posterior.theta_shape
        )
        with runtime.silently():
            return overflow.pointwise(
                lambda at: estimator.rest.log_prob(at, self.condition), points
            )


def _blocks(theta: Array) -> list[Array]:
    return [theta[start : start + BLOCK] for start in range(0, len(theta), BLOCK)]


def build(recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> EstimatorPosterior:
    estimator = EmbedOnce(recipe.live, runtime.torch_device(options.device))
    keep_to_domains(estimator.rest)
    theta_shape = tuple(getattr(recipe.live, "input_shape", [recipe.dim]))
    return EstimatorPosterior(info, estimator, theta_shape, _categories(recipe.live))
