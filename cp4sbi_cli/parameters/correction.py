"""Where on its curve a row's true value tends to lie, and how widely: learned on rows set apart."""

from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.parameters.curves import KNOTS, Curves, Line
from cp4sbi_cli.parameters.design import OVERALL, OWN, Design
from cp4sbi_cli.parameters.effects import Effect, Sum
from cp4sbi_cli.parameters.marginals import Marginals
from cp4sbi_cli.parameters.normal import normal_score

_SINGLE_COLUMNS, _ROUNDS, _COMPARED = 3, 6, 500
_OUTLYING = 2.5  # scales from the centre, past which a residual counts no more
_WIDEST = 2.0  # the log of a row's scale over the typical one


@dataclass(frozen=True)
class Frame:
    """N rows' curves, each with its correction: the true value's z is shift + scale · residual."""

    curves: Curves
    rough: Array  # (N, k) the draws are plainly not normal, so their finer shape matters
    shift: Array  # (N, k)
    scale: Array  # (N, k)

    @classmethod
    def uncorrected(cls, knots: Array, line: Line, unit: Array | float = 1.0) -> "Frame":
        zeros = np.zeros(knots.shape[:2])
        return cls(Curves.of(knots, line, unit), line.departure == 1, zeros, zeros + 1)

    def z(self, residuals: Array) -> Array:
        """(k, m) or (N, k, m) → (N, k, m)."""
        return self.shift[..., None] + self.scale[..., None] * residuals

    def span(self, values: Array) -> tuple[Array, Array]:
        """(N, k) values → the first and the last residual that give each."""
        first, last = self.curves.first(values), self.curves.last(values)
        return (first - self.shift) / self.scale, (last - self.shift) / self.scale

    def residuals(self, rows: Marginals, rng: np.random.Generator) -> Array:
        """(N, k) of the true values, by their ranks where the draws are rough. Ties are broken."""
        z = self.curves.first(rows.theta)
        ranked = self.rough & (self.curves.last(rows.theta) >= KNOTS[0]) & (z <= KNOTS[-1])
        # Within the knots, so that this is the inverse of what calibrated draws go through.
        by_rank = normal_score(rows.levels(rng)).clip(KNOTS[0], KNOTS[-1])
        return (np.where(ranked, by_rank, z) - self.shift) / self.scale


@dataclass(frozen=True)
class Correction:
    design: Design
    # Where spreads differ from row to row by little more than their noise, they are pooled.
    typical_log_spread: Array  # (k,)
    pooling: Array  # (k,) from 0 to 1
    typical: Array  # (2, k) the shift and the log scale
    centre: Array  # (p,) of the design's functions
    weights: Array  # (2, p, k)

    @classmethod
    def learn(cls, rows: Marginals, rng: np.random.Generator) -> "Correction":
        """From rows in random order, by Newton steps on a loss that outliers cannot sway."""
        (n, k), design = rows.theta.shape, Design.learn(rows)
        logs = np.log(np.maximum(_line(rows).spread, 1e-100))
        pooled = (
            logs.mean(axis=0),
            1 / np.maximum(logs.var(axis=0) / Line.spread_noise(rows.draws), 1),
        )
        z = _pooled_frame(rows, design, *pooled).residuals(rows, rng)

        columns, kernels = design(rows)
        effects = _effects(columns, kernels, k)
        low, middle, high = np.quantile(z, [0.1, 0.5, 0.9], axis=0)
        shift = Sum(effects, middle, n)
        log_scale = Sum(effects, np.log(np.maximum((high - low) / 2.56, 1e-3)), n)
        for _ in range(_ROUNDS):
            scale = np.exp(_bounded(log_scale.fitted, log_scale.mean))
            shift.improve((z - shift.fitted).clip(-_OUTLYING * scale, _OUTLYING * scale))
            size = np.minimum(np.abs(z - shift.fitted) / scale, _OUTLYING)
            log_scale.improve(size / np.sqrt(2 / np.pi) - 1)

        typical = np.array([shift.mean, log_scale.mean])
        weights = np.array([_flat_weights(fit.weights) for fit in (shift, log_scale)], np.float32)
        return cls(design, *pooled, typical, _flat(columns, kernels).mean(axis=0), weights)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Correction":
        own = {name: array for name, array in arrays.items() if "/" not in name}
        return cls(Design.from_arrays(unnest("design", arrays)), **own)

    def arrays(self) -> Arrays:
        own = {name: value for name, value in vars(self).items() if name != "design"}
        return own | nest("design", self.design.arrays())

    def frame(self, rows: Marginals) -> Frame:
        functions = _flat(*self.design(rows)) - self.centre
        # Row by row, as in the design.
        shift, log_scale = (
            self.typical[:, None] + (functions[:, None] @ self.weights[:, None])[:, :, 0]
        )
        frame = _pooled_frame(rows, self.design, self.typical_log_spread, self.pooling)
        return replace(frame, shift=shift, scale=np.exp(_bounded(log_scale, self.typical[1])))


def frame_of(rows: Marginals, correction: Correction | None) -> Frame:
    if correction is None:
        return Frame.uncorrected(rows.quantiles[..., 1:-1], _line(rows))
    return correction.frame(rows)


def wobble_of(
    learning: Marginals, fresh: Marginals, residuals: Array, rng: np.random.Generator
) -> Array:
    """(k,) how far other learning rows would move a typical row's residual.

    Each half of the rows learns a correction, and the two differ by about twice the error of the
    whole. A common shift or scale is left out, as the ends undo it. `residuals` is (k, n).
    """
    fresh, halves = fresh.take(slice(_COMPARED)), []
    for start in (0, 1):
        correction = Correction.learn(learning.take(slice(start, None, 2)), rng)
        own = correction.frame(fresh).span(fresh.theta)[0].T
        halves.append((own - np.median(own, axis=1, keepdims=True)) / _width(own)[:, None])
    return np.sqrt((np.subtract(*halves).clip(-1, 1) ** 2).mean(axis=1)) / 2 * _width(residuals)


def _width(residuals: Array) -> Array:
    return np.maximum(np.ptp(np.quantile(residuals, [0.1, 0.9], axis=1), axis=0), 1e-12)


def _line(rows: Marginals) -> Line:
    return Line.of(rows.quantiles[..., 1:-1], rows.draws)


def _pooled_frame(rows: Marginals, design: Design, typical: Array, pooling: Array) -> Frame:
    line = _line(rows)
    gap = typical - np.log(np.maximum(line.spread, 1e-100))
    # No further than noise reaches: an unusual row keeps its own spread.
    reach = 3 * np.sqrt(Line.spread_noise(rows.draws))
    line = replace(line, spread=line.spread * np.exp(pooling * gap.clip(-reach, reach)))
    of_medians = design.unit[: len(typical)]
    unit = np.where(np.isfinite(of_medians), of_medians, 1.0)
    return Frame.uncorrected(rows.quantiles[..., 1:-1], line, unit)


def _bounded(log_scale: Array, typical: Array) -> Array:
    return np.clip(log_scale, typical - _WIDEST, typical + _WIDEST)


def _effects(columns: Array, kernels: Array, k: int) -> list[Effect]:
    """A few single columns, a parameter's own being likeliest; a plane; and a smooth function."""
    count = columns.shape[1]
    odds = np.full((count, k), 1 / count)
    odds[: OWN * k] += np.tile(np.eye(k), (OWN, 1)) / OWN
    odds[-OVERALL:] += 0.3 / OVERALL
    dense = [Effect.of(part[:, None], np.ones((1, 1))) for part in (columns[..., 0], kernels)]
    return [Effect.of(columns, odds)] * _SINGLE_COLUMNS + dense


def _flat(columns: Array, kernels: Array) -> Array:
    return np.hstack([columns.reshape(len(columns), -1), kernels])


def _flat_weights(weights: list[Array]) -> Array:
    *singles, plane, smooth = weights
    columns = np.sum(singles, axis=0)
    columns[:, 0] += plane[0]
    return np.vstack([columns.reshape(-1, columns.shape[-1]), smooth[0]])
