"""A weighted mixture of posteriors, each run in its own best way. No torch unless one needs it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors import kinds
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.posteriors.protocol import Conditional, LoadOptions, Posterior, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe

# Draws per member that estimate its mass inside the prior, to about 0.015.
_PILOT_DRAWS = 1000


def describe(posterior: Any) -> Recipe | None:
    from sbi.inference.posteriors import EnsemblePosterior

    from cp4sbi_cli.posteriors.sbi.reading.convert import convert
    from cp4sbi_cli.posteriors.sbi.running.runtime import samples_like

    if not samples_like(posterior, EnsemblePosterior):
        return None
    weighted = zip(posterior.posteriors, posterior.weights.tolist(), strict=True)
    sources, weights = zip(*((one, weight) for one, weight in weighted if weight > 0), strict=True)
    models = [convert(source, "a member of the ensemble") for source in sources]
    members = [model.recipe for model in models]
    shapes = {member.x_shape for member in members} - {None}
    boxes = {model.prior and (*model.prior.low, *model.prior.high) for model in models}
    if len(shapes) > 1 or len(boxes) > 1 or len({(m.dim, m.discrete) for m in members}) > 1:
        raise InputError(
            "The members of this ensemble differ in θ, x or the prior's support. Build it from "
            "posteriors of one problem."
        )
    lives = [member.live for member in members]
    return Recipe(
        builder="ensemble",
        kind="ensemble",
        # Unnormalised densities cannot be mixed: each has a factor of its own.
        density="normalised" if all(m.density == "normalised" for m in members) else "none",
        dim=members[0].dim,
        x_shape=next(iter(shapes), None),
        arrays={"weights": np.array(weights)},
        live=lives if any(live is not None for live in lives) else None,
        nan_padding=all(member.nan_padding for member in members),
        discrete=members[0].discrete,
    ).with_members(members)


@dataclass(frozen=True)
class MixturePosterior:
    info: PosteriorInfo
    members: list[Posterior]
    weights: Array

    def given(self, x: Array) -> "MixtureConditional":
        parts = [member.given(x) for member in self.members]
        # sbi mixes members that are each cut to the prior, and our callers cut the mixture. The
        # two agree if a member is chosen more often in proportion as it leaks.
        rng = row_rng(0, x, "ensemble")
        pairs = zip(self.members, parts, strict=True)
        weights = self.weights / [self._mass_inside(member, part, rng) for member, part in pairs]
        summaries = (part.embedding for part in parts if part.embedding is not None)
        return MixtureConditional(self.info, parts, weights / weights.sum(), next(summaries, None))

    def _mass_inside(self, member: Posterior, part: Conditional, rng: np.random.Generator) -> float:
        prior = self.info.prior
        unbounded = prior is None or (
            self.info.portable and np.isinf([prior.low, prior.high]).all()
        )
        if prior is None or unbounded or member.info.density == "unnormalised":
            return 1.0
        inside = prior.contains(part.sample(_PILOT_DRAWS, rng)[0])
        return max(int(inside.sum()), 1) / _PILOT_DRAWS


@dataclass(frozen=True)
class MixtureConditional:
    info: PosteriorInfo
    parts: list[Conditional]
    weights: Array
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        counts = rng.multinomial(n, self.weights)
        pairs = zip(self.parts, counts.tolist(), strict=True)
        drawn = [part.sample(count, rng)[0] for part, count in pairs if count]
        theta = np.concatenate([np.empty((0, self.info.dim or 0)), *drawn])[rng.permutation(n)]
        return theta, None if self.info.density == "none" else self.log_prob(theta)

    def log_prob(self, theta: Array) -> Array:
        total = np.full(len(theta), -np.inf)
        with np.errstate(all="ignore"):
            for part, weight in zip(self.parts, self.weights, strict=True):
                # fmax reads NaN, where a member overflows far from its mass, as no density.
                total = np.logaddexp(total, np.log(weight) + np.fmax(part.log_prob(theta), -np.inf))
        return total


def build(recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> MixturePosterior:
    members = _members(recipe, info, options)
    # A calibrator records one number of steps, so members must not each follow their own default.
    defaults = {member.info.steps for member in members if member.info.steps}
    steps = max(defaults, default=None)
    if len(defaults) > 1:
        members = _members(recipe, info, replace(options, steps=steps))
    sampler = max(member.info.sampler for member in members)
    return MixturePosterior(
        replace(info, steps=steps, sampler=sampler), members, recipe.arrays["weights"]
    )


def _members(recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> list[Posterior]:
    members = []
    for member in recipe.members:
        own = replace(info, kind=member.kind, density=member.density)
        members.append(kinds.builder(member.builder)(member, own, options))
    return members
