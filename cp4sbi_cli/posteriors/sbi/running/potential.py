"""Posteriors known up to a factor: sbi's MCMC, rejection and importance samplers of NLE and NRE.

All three stand for the same distribution, the normalised potential. Their own loops are slow for
thousands of rows and need not end, so the draws come from `tempering`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.inference import posteriors
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.potentials.likelihood_based_potential import LikelihoodBasedPotential
from sbi.inference.potentials.posterior_based_potential import PosteriorBasedPotential
from sbi.inference.potentials.ratio_based_potential import RatioBasedPotential
from sbi.utils.sbiutils import ImproperEmpirical, within_support
from sbi.utils.user_input_checks_utils import move_distribution_to_device

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.embedding import accepts_nan
from cp4sbi_cli.posteriors.sbi.running import overflow, runtime
from cp4sbi_cli.posteriors.sbi.running.embed_once import EmbedOnce
from cp4sbi_cli.posteriors.sbi.running.tempering import temper

_SAMPLERS = (
    posteriors.MCMCPosterior,
    posteriors.RejectionPosterior,
    posteriors.ImportanceSamplingPosterior,
)
# The kind, and the attribute with the estimator that is conditioned on x, if there is one.
_POTENTIALS = {
    LikelihoodBasedPotential: ("nle", None),
    RatioBasedPotential: ("nre", "ratio_estimator"),
    PosteriorBasedPotential: ("npe-mcmc", "posterior_estimator"),
}
_OTHER = ("potential", None)

# Pairs of θ and a trial in one call, and values of x repeated in it.
_BLOCK_PAIRS = 8192
_BLOCK_VALUES = 2**24


def describe(posterior: Any) -> Recipe | None:
    if not any(runtime.samples_like(posterior, sampler) for sampler in _SAMPLERS):
        return None
    potential = posterior.potential_fn
    prior = posterior.proposal if potential.prior is None else potential.prior
    if isinstance(prior, NeuralPosterior | ImproperEmpirical) or not hasattr(prior, "log_prob"):
        raise InputError(
            f"This {type(posterior).__name__} has no prior to start sampling from. Pass one to "
            "the trainer or the potential, and build the posterior again."
        )
    with runtime.seeded(np.random.default_rng(0), torch.device("cpu")):
        dim = prior.sample((1,)).numel()
    kind, _ = _POTENTIALS.get(type(potential), _OTHER)
    function = getattr(potential, "potential_fn", potential)
    one_x = potential.x_event_shape
    return Recipe(
        builder="sbi-potential",
        kind=kind,
        density="unnormalised",
        dim=dim,
        # Likelihoods and ratios also take any number of independent trials.
        x_shape=None if one_x is None or kind in ("nle", "nre") else tuple(one_x),
        settings={
            "digest": digest(potential),
            "function": getattr(function, "__qualname__", type(function).__qualname__),
        },
        live=(potential, prior),
        nan_padding=accepts_nan(potential.x_embedding_net),
    )


class PotentialPosterior:
    def __init__(self, recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> None:
        self.info = info
        self._device = runtime.torch_device(options.device)
        self._potential, self._prior = copy.deepcopy(recipe.live)
        if self._device.type != "cpu":
            self._potential.to(options.device)
            self._prior = move_distribution_to_device(self._prior, options.device)
        self._one_x = self._potential.x_event_shape
        self._estimator = None
        if attribute := _POTENTIALS.get(type(self._potential), _OTHER)[1]:
            self._estimator = EmbedOnce(getattr(self._potential, attribute), self._device)
            setattr(self._potential, attribute, self._estimator.rest)

    def given(self, x: Array) -> "PotentialConditional":
        trials, summary = self._trials(x), None
        if self._estimator is None:
            condition = runtime.to_torch(trials, self._device)
        else:
            condition = self._estimator.condition(trials)
            summary = self._estimator.summary(condition)
        with runtime.silently():
            bound = self._potential.bind(condition, x_is_iid=True)
        block = max(min(_BLOCK_PAIRS // len(trials), _BLOCK_VALUES // condition.numel()), 1)
        potential = partial(bound, track_gradients=False)
        return PotentialConditional(potential, self._prior, self._device, block, summary)

    def _trials(self, x: Array) -> Array:
        """x with a leading axis of trials."""
        if self._one_x is None:
            return x[None]
        one = tuple(self._one_x)
        if x.shape != one and x.shape[1:] != one:
            raise InputError(
                f"Each x has shape {x.shape}, but the posterior takes {one}, or independent trials "
                f"of shape (trials, {', '.join(map(str, one))}). Use the x that it was trained on."
            )
        return x.reshape(-1, *one)


@dataclass(frozen=True)
class PotentialConditional:
    potential: Callable[[torch.Tensor], torch.Tensor]
    prior: Any
    device: torch.device
    block: int
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        with runtime.seeded(rng, self.device):
            return temper(self, n, rng)

    def log_prob(self, theta: Array) -> Array:
        # Seeded, as a potential of the user's own may be a Monte Carlo estimate.
        with runtime.seeded(np.random.default_rng(0), self.device):
            return self.log_terms(theta).sum(axis=1)

    def from_prior(self, n: int, rng: np.random.Generator) -> Array:
        """The prior draws from global generators, which `sample` has seeded from `rng`."""
        return runtime.to_numpy(self.prior.sample((n,))).reshape(n, -1).astype(float)

    def log_terms(self, theta: Array) -> Array:
        terms = np.full((len(theta), 2), -np.inf)
        for start in range(0, len(theta), self.block):
            rows = np.arange(start, min(start + self.block, len(theta)))
            rows = rows[overflow.fits_float32(theta[rows])]
            if not len(rows):
                continue
            points = runtime.to_torch(theta[rows], self.device)
            inside = within_support(self.prior, points).reshape(-1)
            if inside.any():
                terms[rows[runtime.to_numpy(inside)]] = self._inside_terms(points[inside])
        return terms

    def _inside_terms(self, points: torch.Tensor) -> Array:
        log_prior = runtime.to_numpy(self.prior.log_prob(points)).reshape(len(points), -1)
        log_prior = log_prior.sum(axis=1, dtype=float)
        total = overflow.pointwise(self.potential, points)
        terms = np.column_stack([log_prior, total - log_prior])
        return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, -np.inf)
