"""A tuned posterior: an embedding of x, then a flow or a mixture over standardised θ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.embedding import Embedding, build_embedding
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.tuned.maf import build_maf
from cp4sbi_cli.posteriors.tuned.mdn import MixtureNetwork
from cp4sbi_cli.posteriors.tuned.nsf import build_nsf
from cp4sbi_cli.posteriors.tuned.zuko import ZukoFlow


class Standardised(Protocol):
    """The distribution of (θ − mean) / std for one x. Points are (d, n)."""

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]: ...

    def log_prob(self, points: Array) -> Array: ...


class Estimator(Protocol):
    """What stands behind the embedding."""

    def given(self, embedded: Array) -> Standardised: ...


_ESTIMATORS: dict[str, Callable[[int, dict[str, Any], Arrays], Estimator]] = {
    "maf": build_maf,
    "nsf": build_nsf,
    "mdn": MixtureNetwork,
    "zuko": ZukoFlow,
}


@dataclass(frozen=True)
class TunedPosterior:
    """θ is scaled in float64, so draws keep their resolution beside a large offset."""

    info: PosteriorInfo
    embed: Embedding
    estimator: Estimator
    mean: Array  # (d, 1)
    std: Array  # (d, 1)
    log_std: float  # summed over θ

    def given(self, x: Array) -> "TunedConditional":
        # An x far outside the training data may overflow; callers flag the NaN that follows.
        with np.errstate(all="ignore"):
            embedded = self.embed(x)
            standardised = self.estimator.given(embedded)
        return TunedConditional(self, standardised, embedded if self.embed.learned else None)


@dataclass(frozen=True)
class TunedConditional:
    """q(· | x) in the units of θ."""

    posterior: TunedPosterior
    standardised: Standardised
    embedding: Array | None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points, log_prob = self.standardised.sample(n, rng)
        theta = points * self.posterior.std
        theta += self.posterior.mean
        return theta.T, log_prob - self.posterior.log_std

    def log_prob(self, theta: Array) -> Array:
        if theta.shape[1:] != (len(self.posterior.mean),):
            raise ValueError(f"θ has shape {theta.shape}, not (n, {len(self.posterior.mean)})")
        points = np.subtract(theta.T, self.posterior.mean, order="C")
        points /= self.posterior.std
        return self.standardised.log_prob(points) - self.posterior.log_std


def build(recipe: Recipe, info: PosteriorInfo, options: LoadOptions) -> TunedPosterior:
    """The posterior that sbi.reading.direct described."""
    settings, arrays = recipe.settings, recipe.arrays
    embed = build_embedding(
        settings["embedding"], unnest("embedding", arrays), recipe.live, options.device
    )
    estimator = _ESTIMATORS[recipe.kind](
        recipe.dim, settings["estimator"], unnest("estimator", arrays)
    )
    mean, std = (arrays[name].astype(float).reshape(recipe.dim, 1) for name in ("mean", "std"))
    return TunedPosterior(info, embed, estimator, mean, std, float(np.log(np.abs(std)).sum()))
