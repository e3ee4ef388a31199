"""zuko's MAF and NSF, which are both autoregressive, perhaps behind a map to a bounded range."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.tuned.autoregressive import Autoregressive, Made
from cp4sbi_cli.posteriors.tuned.flow import Flow, FlowDensity
from cp4sbi_cli.posteriors.tuned.layers import Dense
from cp4sbi_cli.posteriors.tuned.program import Op
from cp4sbi_cli.posteriors.tuned.torch_noise import torch_noise

_ACTIVATIONS = {"relu": Op.RELU, "tanh": Op.TANH, "elu": Op.ELU, "silu": Op.SILU}

# How a standardised parameter is mapped to the flow's own coordinate.
IDENTITY, LOG, LOGIT = range(3)
# torch keeps a share of an interval within these.
_LEAST, _MOST = 2.0**-126, 1 - 2.0**-23


class ZukoFlow:
    """The flow that sbi.reading.zuko described."""

    def __init__(self, dim: int, settings: dict[str, Any], arrays: Arrays) -> None:
        mades = [
            read_made(dim, settings["hidden_layers"], unnest(str(index), arrays))
            for index in range(settings["transforms"])
        ]
        limit = -math.log(settings["slope"])
        maps = Op.ZUKO_AFFINE, Op.INVERSE_ZUKO_AFFINE, [limit]
        if "bound" in settings:
            maps = Op.ZUKO_SPLINE, Op.INVERSE_ZUKO_SPLINE, [settings["bound"], 0, 0, limit]
        flow = Autoregressive(mades, _ACTIVATIONS[settings["activation"]], *maps).flow()
        self.flow: Flow = replace(flow, noise=torch_noise)
        self.logs, self.logits = (np.flatnonzero(arrays["links"] == link) for link in (LOG, LOGIT))
        self.slack = arrays["slack"][self.logits, None]

    def given(self, embedded: Array) -> "ZukoDensity":
        return ZukoDensity(self, self.flow.given(embedded))


def read_made(dim: int, hidden_layers: int, stored: Arrays) -> Made:
    """One transform's network, whose first layer reads θ and then the embedded x."""
    (weight, bias), *rest = (Dense.read(stored, f"hidden/{i}") for i in range(hidden_layers))
    first, context = Dense(weight[:, :dim], np.zeros_like(bias)), Dense(weight[:, dim:], bias)
    return Made.of(context, [first, *rest], Dense.read(stored, "output"))


@dataclass(frozen=True)
class ZukoDensity:
    """Its distribution for one x. There is no density outside the range, or where it overflows."""

    zuko: ZukoFlow
    unbounded: FlowDensity

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        logs, logits = self.zuko.logs, self.zuko.logits
        points, log_prob = self.unbounded.sample(n, rng)
        if logs.size or logits.size:
            points = points.astype(float)
            with np.errstate(all="ignore"):
                points[logs] = np.exp(points[logs])
                shares = 1 / (1 + np.exp(-points[logits]))
                points[logits] = np.clip(shares, _LEAST, _MOST)
                log_prob += self._log_slope(points)
            # A draw must have the density that any other θ would be given there.
            if (moved := (points[logits] != shares).any(axis=0)).any():
                log_prob[moved] = self.log_prob(points[:, moved])
        return points, np.fmax(log_prob, -np.inf)

    def log_prob(self, points: Array) -> Array:
        logs, logits = self.zuko.logs, self.zuko.logits
        log_slope: Array | float = 0.0
        if logs.size or logits.size:
            points = points.copy()
            inside = np.abs(points[logits] - 0.5) <= 0.5 + self.zuko.slack
            shares = points[logits] = np.where(inside, points[logits].clip(_LEAST, _MOST), np.nan)
            with np.errstate(all="ignore"):
                log_slope = self._log_slope(points)
                points[logs], points[logits] = np.log(points[logs]), np.log(shares / (1 - shares))
        with np.errstate(invalid="ignore"):
            return np.fmax(self.unbounded.log_prob(points) + log_slope, -np.inf)

    def _log_slope(self, points: Array) -> Array:
        """(n,) the log-derivative of the links."""
        positive, shares = points[self.zuko.logs], points[self.zuko.logits]
        return -np.log(positive).sum(axis=0) - np.log(shares * (1 - shares)).sum(axis=0)
