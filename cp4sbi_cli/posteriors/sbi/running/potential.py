"""Posteriors known up to a factor: sbi's MCMC, rejection and importance samplers of NLE and NRE.

All three stand for the same distribution, the normalised potential. Their own loops are slow for
thousands of rows and need not end, so the draws come from `tempering`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.inference import posteriors
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.potentials.likelihood_based_potential import LikelihoodBasedPotential
from sbi.inference.potentials.posterior_based_potential import PosteriorBasedPotential
from sbi.inference.potentials.ratio_based_potential import RatioBasedPotential
from sbi.utils import user_input_checks_utils
from sbi.utils.sbiutils import ImproperEmpirical

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.embedding import accepts_nan
from cp4sbi_cli.posteriors.sbi.reading.prior import is_uniform
from cp4sbi_cli.posteriors.sbi.running import overflow, runtime
from cp4sbi_cli.posteriors.sbi.running.embed_once import EmbedOnce
from cp4sbi_cli.posteriors.sbi.running.starts import Start, unconditioned
from cp4sbi_cli.posteriors.sbi.running.tempering import ALL_WHOLE, temper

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
_PILOT_DRAWS = 200


def describe(posterior: Any) -> Recipe | None:
    if not any(runtime.samples_like(posterior, sampler) for sampler in _SAMPLERS):
        return None
    potential = posterior.potential_fn
    inner, start = unconditioned(potential, posterior.proposal)
    prior = start.prior
    if isinstance(prior, NeuralPosterior | ImproperEmpirical) or not hasattr(prior, "log_prob"):
        raise InputError(
            f"This {type(posterior).__name__} has no prior to start sampling from. Pass one to "
            "the trainer or the potential, and build the posterior again."
        )
    with runtime.seeded(np.random.default_rng(0), torch.device("cpu")):
        dim = start.sample(1).numel()
    kind, _ = _POTENTIALS.get(type(inner), _OTHER)
    function = getattr(potential, "potential_fn", potential)
    one_x, embedding = _reads(inner)
    return Recipe(
        builder="sbi-potential",
        kind=kind,
        density="unnormalised",
        dim=dim,
        # Likelihoods and ratios also take any number of independent trials.
        x_shape=None if kind in ("nle", "nre") else one_x,
        settings={
            "digest": digest(potential),
            "function": getattr(function, "__qualname__", type(function).__qualname__),
        },
        live=(potential, prior),
        nan_padding=accepts_nan(embedding),
    )


def is_plain(potential: Any, prior: Any) -> bool:
    """Whether a potential is only a network on a box, which its recipe describes in full."""
    return type(potential) in _POTENTIALS and potential.prior is prior and is_uniform(prior)


def one_x_shape(recipe: Recipe) -> tuple[int, ...] | None:
    """The shape of one trial, if the recipe is of a potential that knows it."""
    return _reads(unconditioned(*recipe.live)[0])[0] if recipe.builder == "sbi-potential" else None


def _reads(potential: Any) -> tuple[tuple[int, ...] | None, Any]:
    """The shape of one x and the network that embeds it, either of which may be None."""
    shape = embedding = None
    if hasattr(type(potential), "x_event_shape"):  # from sbi 0.28
        shape, embedding = potential.x_event_shape, potential.x_embedding_net
    elif isinstance(potential, LikelihoodBasedPotential):
        shape = potential.likelihood_estimator.input_shape
    elif isinstance(potential, RatioBasedPotential):
        estimator = potential.ratio_estimator
        shape, embedding = (getattr(estimator, n, None) for n in ("x_shape", "embedding_net_x"))
    elif isinstance(potential, PosteriorBasedPotential):
        estimator = potential.posterior_estimator
        shape, embedding = estimator.condition_shape, estimator.embedding_net
    return None if shape is None else tuple(shape), embedding


def _bound(potential: Any, condition: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
    if hasattr(potential, "bind"):  # from sbi 0.28
        return partial(potential.bind(condition, x_is_iid=True), track_gradients=False)

    def at(theta: torch.Tensor) -> torch.Tensor:
        # Each time, as other rows share the potential.
        potential.set_x(condition)
        return potential(theta, track_gradients=False)

    return at


class PotentialPosterior:
    def __init__(self, recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> None:
        self._device = runtime.torch_device(options.device)
        self._potential, start = unconditioned(*copy.deepcopy(recipe.live))
        if self._device.type != "cpu":
            move = getattr(user_input_checks_utils, "move_distribution_to_device", None)
            if move is None:
                raise InputError("--device needs sbi 0.26 or later for this posterior. Drop it.")
            self._potential.to(options.device)
            start = replace(start, prior=move(start.prior, options.device))
        with runtime.seeded(np.random.default_rng(0), self._device):
            self._start = start.consistent()
            pilot = self._start.sample(_PILOT_DRAWS)
            # A prior may estimate its normalising constant on first use, as a restricted one does.
            # That must not draw on the stream of whichever row comes first.
            if (inside := start.contains(pilot)).any():
                start.log_prob(pilot[inside])
        huge = bool(pilot.abs().max() >= ALL_WHOLE / 2)
        self.info = replace(info, sampler=options.sampler if huge else 1)
        self._one_x, _ = _reads(self._potential)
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
            potential = _bound(self._potential, condition)
        block = max(min(_BLOCK_PAIRS // len(trials), _BLOCK_VALUES // condition.numel()), 1)
        return PotentialConditional(
            potential, self._start, self._device, block, self.info.sampler, summary
        )

    def _trials(self, x: Array) -> Array:
        """x with a leading axis of trials."""
        one = self._one_x
        if one is None:
            return x[None]
        if x.shape != one and x.shape[1:] != one:
            raise InputError(
                f"Each x has shape {x.shape}, but the posterior takes {one}, or independent trials "
                f"of shape (trials, {', '.join(map(str, one))}). Use the x that it was trained on."
            )
        return x.reshape(-1, *one)


@dataclass(frozen=True)
class PotentialConditional:
    potential: Callable[[torch.Tensor], torch.Tensor]
    start: Start
    device: torch.device
    block: int
    sampler: int
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        with runtime.seeded(rng, self.device):
            return temper(self, n, rng, self.sampler)

    def log_prob(self, theta: Array) -> Array:
        # Seeded, as a potential of the user's own may be a Monte Carlo estimate.
        with runtime.seeded(np.random.default_rng(0), self.device):
            return self.log_terms(theta).sum(axis=1)

    def from_prior(self, n: int, rng: np.random.Generator) -> Array:
        """The prior draws from global generators, which `sample` has seeded from `rng`."""
        return runtime.to_numpy(self.start.sample(n)).astype(float)

    def probe_points(self, n: int, rng: np.random.Generator) -> Array:
        """Points at which to compare log-densities, found without running the particles."""
        with runtime.seeded(rng, self.device):
            return self.from_prior(n, rng)

    def log_terms(self, theta: Array) -> Array:
        terms = np.full((len(theta), 2), -np.inf)
        for start in range(0, len(theta), self.block):
            rows = np.arange(start, min(start + self.block, len(theta)))
            rows = rows[overflow.fits_float32(theta[rows])]
            if not len(rows):
                continue
            points = runtime.to_torch(theta[rows], self.device)
            inside = self.start.contains(points)
            if inside.any():
                terms[rows[runtime.to_numpy(inside)]] = self._inside_terms(points[inside])
        return terms

    def _inside_terms(self, points: torch.Tensor) -> Array:
        log_prior = runtime.to_numpy(self.start.log_prob(points)).sum(axis=1, dtype=float)
        total = overflow.pointwise(self.potential, self.start.whole(points))
        terms = np.column_stack([log_prior, total - log_prior])
        return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, -np.inf)
