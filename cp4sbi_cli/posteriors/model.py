"""A posterior with its prior and names: what a packed file holds, and what workers are sent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.posteriors import kinds
from cp4sbi_cli.posteriors.plugin import import_source
from cp4sbi_cli.posteriors.prior import BoxPrior
from cp4sbi_cli.posteriors.probes import Probes
from cp4sbi_cli.posteriors.protocol import Conditional, LoadOptions, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi import pickles
from cp4sbi_cli.storage.provenance import fingerprint


@dataclass(frozen=True)
class Model:
    """A trained posterior, not yet running."""

    recipe: Recipe
    prior: BoxPrior | None
    sbi_version: str  # the release that described it
    probes: Probes | None = None
    names: tuple[str, ...] | None = None
    x_names: tuple[str, ...] | None = None
    identity: str | None = None  # a hash of the priors and potentials that only a pickle holds

    @property
    def arrays(self) -> Arrays:
        """The numbers that define the posterior."""
        prior = self.prior.arrays if self.prior else {}
        return nest("model", self.recipe.arrays) | nest("prior", prior)

    @property
    def live(self) -> tuple[Any, Any] | None:
        """The torch objects of the recipe and of the prior; None for a portable model."""
        parts = (self.recipe.live, self.prior.live if self.prior else None)
        return None if all(part is None for part in parts) else parts

    def with_live(self, recipe: Any, prior: Any) -> "Model":
        """The same model with these torch objects."""
        return replace(
            self,
            recipe=replace(self.recipe, live=recipe, original_log_prob=None),
            prior=replace(self.prior, live=prior) if self.prior else None,
        )

    def info(self) -> PosteriorInfo:
        recipe, known = self.recipe, replace(self, recipe=self.recipe.in_version_1())
        defining = [recipe.kind, known.recipe.settings, self.prior.families if self.prior else None]
        # Probe values are computed, so their last bits depend on the processor.
        arrays = {name: array for name, array in known.arrays.items() if "/probes/" not in name}
        listed = fingerprint(arrays, defining)
        moments = None
        if recipe.builder == "tuned":
            moments = np.array([recipe.arrays[name].ravel() for name in ("mean", "std")], float)
        return PosteriorInfo(
            kind=recipe.kind,
            fingerprint=fingerprint({}, [listed, self.identity]) if self.identity else listed,
            former_fingerprint=listed if self.identity else None,
            density=recipe.density,
            dim=recipe.dim,
            x_shape=recipe.x_shape,
            names=self.names,
            x_names=self.x_names,
            prior=self.prior,
            portable=self.live is None,
            nan_padding=recipe.nan_padding,
            discrete=recipe.discrete,
            training_moments=moments,
            prior_log_prob=self.prior.density if self.prior else None,
        )


class RunningModel:
    """A model as a Posterior. It pickles as its ingredients, and is built anew by each worker."""

    def __init__(self, model: Model, options: LoadOptions) -> None:
        self._model = model
        self._options = options
        self._built = kinds.builder(model.recipe.builder)(model.recipe, model.info(), options)

    @property
    def info(self) -> PosteriorInfo:
        return self._built.info

    def given(self, x: Array) -> Conditional:
        return self._built.given(x)

    def __reduce__(self) -> tuple[Any, ...]:
        # The torch objects travel as bytes, as the user's modules must be imported before them.
        live = self._model.live
        pickled = None if live is None else pickles.to_bytes(live)
        options = replace(self._options, steps=self.info.steps)
        return _receive, (self._model.with_live(None, None), pickled, options)


def _receive(model: Model, pickled: bytes | None, options: LoadOptions) -> RunningModel:
    if pickled is not None:
        modules = [import_source(source) for source in options.imports]
        model = model.with_live(*pickles.from_bytes(pickled, "the posterior", modules))
    return RunningModel(model, options)
