"""An estimator cut in two, so that x is embedded once and not again for every θ."""

import copy
from operator import attrgetter
from typing import Any

import torch
from sbi.neural_nets import estimators
from sbi.neural_nets.estimators.flowmatching_estimator import FlowMatchingEstimator
from sbi.neural_nets.estimators.mixed_density_estimator import MixedDensityEstimator
from sbi.neural_nets.estimators.score_estimator import (
    SubVPScoreEstimator,
    VEScoreEstimator,
    VPScoreEstimator,
)
from sbi.neural_nets.ratio_estimators import RatioEstimator

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.sbi import releases
from cp4sbi_cli.posteriors.sbi.running.runtime import silently, to_numpy, to_torch

FIELD_ESTIMATORS = (VEScoreEstimator, VPScoreEstimator, SubVPScoreEstimator, FlowMatchingEstimator)

# The attributes that hold the embedding network, and those that hold the shape it takes.
# Exact types only: a subclass may read x in other ways, and is given x itself.
_USUAL = (["_embedding_net"], ["_condition_shape"])
_PLACES: dict[type, tuple[list[str], list[str]]] = {
    **dict.fromkeys(FIELD_ESTIMATORS, _USUAL),
    estimators.ZukoFlow: _USUAL,
    releases.MixtureDensityEstimator: _USUAL,
    estimators.NFlowsFlow: (["net._embedding_net"], ["_condition_shape"]),
    MixedDensityEstimator: (
        ["condition_embedding", "discrete_net.net.embedding_net"],
        ["_condition_shape", "discrete_net._condition_shape"],
    ),
    RatioEstimator: (["embedding_net_x"], ["_condition_shape", "x_shape"]),
    releases.LinkedFlow: (["_flow._embedding_net"], ["_flow._condition_shape"]),
}


class EmbedOnce:
    """`rest` is the estimator, but takes `condition(x)` where the original takes x."""

    def __init__(self, estimator: Any, device: torch.device) -> None:
        self.device = device
        self.rest = copy.deepcopy(estimator).to(device).eval()
        places, self._shapes = _PLACES.get(type(estimator), ([], []))
        try:
            networks = {attrgetter(place)(self.rest) for place in places}
        except AttributeError:  # an early release of sbi, which keeps it elsewhere
            networks = set()
        if len(networks) != 1:
            places, self._shapes, networks = [], [], {torch.nn.Identity()}
        (self._embed,) = networks
        for place in places:
            _assign(self.rest, place, torch.nn.Identity())

    def condition(self, xs: Array) -> torch.Tensor:
        """(m, …) → (m, …) embedded."""
        with silently():
            embedded = self._embed(to_torch(xs, self.device))
        for place in self._shapes:
            _assign(self.rest, place, embedded.shape[1:])
        return embedded

    def summary(self, condition: torch.Tensor) -> Array | None:
        """(k,) the mean over trials, or None where the embedding only rescales x."""
        learned = any(True for _ in self._embed.parameters())
        return to_numpy(condition.mean(dim=0)).ravel() if learned else None


def _assign(root: Any, path: str, value: Any) -> None:
    owner, _, name = path.rpartition(".")
    setattr(attrgetter(owner)(root) if owner else root, name, value)
