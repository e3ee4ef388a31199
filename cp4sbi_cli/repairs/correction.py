"""What a repair has learned, and what it makes of one row."""

import dataclasses
import typing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.repairs.density import Move, Unwarped
from cp4sbi_cli.repairs.features import Features, pooled
from cp4sbi_cli.repairs.mixture import gaussian_of
from cp4sbi_cli.repairs.network import Network
from cp4sbi_cli.repairs.tilt import Shape
from cp4sbi_cli.repairs.warps import Warps

_LIMIT = 8.0  # deviations, of a standardised moment
_STAND_IN_DEGREES = 30.0


@dataclass(frozen=True)
class Frame:
    """How a row is put to the networks."""

    columns: Array  # (k,) the continuous parameters; the others are left alone
    warps: Warps  # of those
    centre: Array  # (2k, 1) of the draws' moments, over the rows
    scale: Array  # (2k, 1)

    @classmethod
    def fit(cls, columns: Array, theta: Array, means: Array, factors: Array) -> "Frame":
        """From (k, n) θ, and the (n, k) means and (n, k, k) Cholesky factors of the draws."""
        warps = Warps.fit(theta, theta[:0], np.zeros((len(theta), 1)))
        moments = _moments(warps, means, factors)
        centre, scale = (f(moments, axis=1, keepdims=True) for f in (np.nanmean, np.nanstd))
        return cls(columns, warps, np.nan_to_num(centre), np.fmax(scale, 0.2))

    def moments(self, means: Array, factors: Array) -> Array:
        """(2k, n) the standardised means and log-spreads of each row's draws."""
        moments = (_moments(self.warps, means, factors) - self.centre) / self.scale
        return np.fmin(np.fmax(moments, -_LIMIT), _LIMIT)


def _moments(warps: Warps, means: Array, factors: Array) -> Array:
    with np.errstate(all="ignore"):
        spreads = np.linalg.norm(factors, axis=2).T * warps.slopes(means.T)
        moments = np.vstack([warps(means.T), np.log(spreads)])
    return np.where(np.isfinite(moments), moments, np.nan)


@dataclass(frozen=True)
class Sketch:
    """What is kept of a row's first draws from the unrepaired posterior."""

    mean: Array  # (k,)
    factor: Array  # (k, k) of their covariance

    @classmethod
    def of(cls, draws: Array) -> "Sketch":
        """From (n, k) draws, in whatever units."""
        mean = draws.mean(axis=0)
        centred = draws.T - mean[:, None]
        unit = np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1e-300)
        return cls(mean, unit * gaussian_of(centred / unit).factors[0])


@dataclass(frozen=True)
class Correction:
    frame: Frame
    features: Features
    pilot: int  # draws behind a row's sketch
    dense: bool  # the posterior has a normalised density. If not, a Gaussian stands in for it.
    # The law of the true θ, whitened by the sketch. Draws are given its mean and covariance.
    mover: Network | None = None
    shape: Shape | None = None

    @property
    def needs_draws(self) -> bool:
        return self.mover is not None or not self.dense or bool(len(self.features.borrowed))

    def describe(self, x: Array, sketch: Sketch | None) -> tuple[Array, Array | None]:
        """One row's (p, 1) features and (2k, 1) moments."""
        moments = self.frame.moments(sketch.mean[None], sketch.factor[None]) if sketch else None
        return self.features(pooled(x[None]), moments), moments

    def move(self, features: Array, moments: Array, sketch: Sketch) -> Move:
        assert self.mover is not None
        law = self.mover.given(np.vstack([features, moments])[: self.mover.inputs])
        stretch = law.factors[0] * np.sqrt(law.degrees / (law.degrees - 2))
        # In units of each parameter's spread, which may differ by many orders of magnitude.
        unit = np.abs(sketch.factor).max(axis=1)
        factor = sketch.factor / unit[:, None]
        matrix = factor @ stretch @ np.linalg.inv(factor)
        both = (np.tril(m) * unit[:, None] / unit for m in (matrix, np.linalg.inv(matrix)))
        target = sketch.mean + sketch.factor @ law.means[0]
        return Move(self.frame.columns, sketch.mean, target, *both)

    def stand_in(self, draws: Array) -> Unwarped | None:
        """A smooth density with the mean and covariance of (n, d) draws, once they are warped."""
        with np.errstate(all="ignore"):
            points = self.frame.warps(draws.T)
        points = points[:, np.isfinite(points).all(axis=0)]
        if points.shape[1] <= len(points) + 1:
            return None
        return Unwarped(replace(gaussian_of(points), degrees=_STAND_IN_DEGREES), self.frame.warps)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON and arrays, named by the fields above: to rename one is to change the format."""
        return _taken_apart(self)

    @classmethod
    def from_state(cls, settings: dict[str, Any], arrays: Arrays) -> "Correction":
        return _put_together(cls, settings, arrays)


def _taken_apart(whole: Any) -> tuple[dict[str, Any], Arrays]:
    settings: dict[str, Any] = {}
    arrays: Arrays = {}
    for name in (field.name for field in dataclasses.fields(whole)):
        value = getattr(whole, name)
        if isinstance(value, np.ndarray):
            arrays[name] = value
        elif isinstance(value, dict):
            arrays |= nest(name, value)
        elif dataclasses.is_dataclass(value):
            settings[name], own = _taken_apart(value)
            arrays |= nest(name, own)
        else:
            settings[name] = value
    return settings, arrays


def _put_together(kind: Any, settings: dict[str, Any], arrays: Arrays) -> Any:
    values: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(kind).items():
        if isinstance(settings.get(name), dict):
            part = next(filter(dataclasses.is_dataclass, (hint, *typing.get_args(hint))))
            values[name] = _put_together(part, settings[name], unnest(name, arrays))
        elif name in settings:
            values[name] = settings[name]
        else:
            values[name] = unnest(name, arrays) or arrays[name]
    return kind(**values)
