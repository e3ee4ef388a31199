"""Intervals by split conformal prediction, each tail of each parameter on its own."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, are_whole, nest, unnest
from cp4sbi_cli.methods.protocol import Guarantee, Leaf, Options, State
from cp4sbi_cli.methods.quantile import conformal_rank, rows_needed
from cp4sbi_cli.methods.rectified import in_parts
from cp4sbi_cli.parameters.correction import Correction, frame_of, wobble_of
from cp4sbi_cli.parameters.marginals import Marginals
from cp4sbi_cli.parameters.transport import Transport
from cp4sbi_cli.rounds.weights import effective_rows, evened, mass_below, resampled

_FEWEST_TO_SPLIT, _LEARNING_SHARE = 300, 0.4
_FEWEST_TO_LEARN, _MOST_TO_LEARN, _MOST_TO_CUT = 30, 8_000, 50_000
# A correction's size grows with the square of the number of parameters.
_MOST_CORRECTED = 100
# Ends move out by this many residuals, so that rounding cannot break a tie the wrong way.
_SLACK = 1e-9


@dataclass(frozen=True)
class ParameterRule:
    """It keeps the n cutting rows' residuals, so it serves any α, and its intervals nest."""

    names: tuple[str, ...]
    bounds: Array  # (k, 2) of the prior; infinite where none is known
    whole: Array  # (k,) the parameters that take whole numbers only
    correction: Correction | None
    # Sorted. A value is below an end if its last residual is, and above one if its first is.
    lower: Array  # (k, n) the last residuals
    upper: Array  # (k, n) the first
    largest: Array  # (n,) how far out each row's worst parameter is
    confidence: float | None
    transport: Transport
    # At the calibrator's α, on the calibration rows:
    raw_coverage: Array  # (k,) of the posterior's own intervals; NaN with too few draws
    growth: Array  # (k,) the median of calibrated over raw length; NaN if it has none

    guarantee: Guarantee = "exact"
    wobble: Array | None = None  # (k,) a residual's error from the correction, at a typical row

    def __post_init__(self) -> None:
        if not self.lower.shape == self.upper.shape == (len(self.names), len(self.largest)):
            raise ValueError("its parameters and their residuals disagree")

    @classmethod
    def from_state(cls, state: State) -> "ParameterRule":
        settings, arrays = state
        learned = unnest("correction", arrays)
        return cls(
            names=tuple(settings["names"]),
            confidence=settings["confidence"],
            guarantee=settings.get("guarantee", "exact"),
            correction=Correction.from_arrays(learned) if learned else None,
            transport=Transport(**unnest("transport", arrays)),
            **{name: array for name, array in arrays.items() if "/" not in name},
        )

    def state(self) -> State:
        own = {one.name: getattr(self, one.name) for one in fields(self)}
        arrays: Arrays = {name: a for name, a in own.items() if isinstance(a, np.ndarray)}
        arrays |= nest("transport", vars(self.transport))
        arrays |= nest("correction", self.correction.arrays() if self.correction else {})
        settings = {"names": self.names, "confidence": self.confidence}
        return settings | {"guarantee": self.guarantee}, arrays

    def leaf(self, alpha: float, simultaneous: bool = False) -> Leaf | None:
        """The rows and the rank behind an interval's coverage; None if they are too few for α."""
        n, outside = len(self.largest), self._outside(alpha)
        outside -= 0 if simultaneous else outside % 2
        return Leaf("all x", n, n + 1 - outside, 0.0, "residual") if outside else None

    def intervals(self, rows: Marginals, alpha: float, simultaneous: bool = False) -> Array:
        """(N, k, 2). They are the prior's bounds for a flagged row, or with too few rows for α."""
        ends = self._values(rows, self.ends(alpha, simultaneous))
        if self.whole.any():
            # With the median, since no whole number need lie between the ends.
            middle, low, high = self.medians(rows), np.ceil(ends[..., 0]), np.floor(ends[..., 1])
            inward = np.stack([np.minimum(low, middle), np.maximum(high, middle)], axis=-1)
            ends = np.where(self.whole[:, None], inward + 0.0, ends)
        return np.where(rows.flagged[:, None, None], self.bounds, ends)

    def medians(self, rows: Marginals) -> Array:
        """(N, k); NaN for a flagged row."""
        return self.rounded(self._values(rows, self._middle[:, None]))[..., 0]

    def rounded(self, values: Array) -> Array:
        """(…, k, m) with whole-number parameters at their nearest values inside the prior."""
        nearest = np.rint(values).clip(np.ceil(self.bounds[:, :1]), np.floor(self.bounds[:, 1:]))
        return np.where(self.whole[:, None], nearest + 0.0, values)

    def errors(self, rows: Marginals, alpha: float, simultaneous: bool = False) -> Array:
        """(N, k, 2) each end's standard error over calibration sets.

        One part is from the ranks around it, and one from the learned correction.
        """
        n, outside = len(self.largest), self._outside(alpha)
        beyond = outside if simultaneous else outside // 2
        if beyond < 2:
            return np.full((*rows.theta.shape, 2), np.nan)
        sd = np.sqrt(beyond * (1 - beyond / (n + 1)))
        steps = np.clip([beyond - np.ceil(2 * sd), beyond + np.ceil(2 * sd)], 1, n).astype(int)
        around = [self._together(step) if simultaneous else self._apart(step) for step in steps]
        outer, inner = np.split(self._values(rows, np.hstack(around)), 2, axis=2)
        errors = np.abs(outer - inner) * sd / (steps[1] - steps[0])
        if self.wobble is None:
            return errors
        ends, step = self.ends(alpha, simultaneous), self.wobble[:, None]
        if simultaneous:
            # One rank serves all the parameters, so it cannot undo the error of each one's typical
            # shift and scale. These are the variances of those estimates, at the usual division.
            learning = min(n * _LEARNING_SHARE / (1 - _LEARNING_SHARE), _MOST_TO_LEARN)
            step = np.sqrt(step**2 + (1 + 0.6 * ends**2) / learning * (1 - 1 / len(self.names)))
        above, below = np.split(self._values(rows, np.hstack([ends + step, ends - step])), 2, 2)
        return np.hypot(errors, (above - below) / 2)

    def ends(self, alpha: float, simultaneous: bool = False) -> Array:
        """(k, 2) the residuals at which the intervals end."""
        outside = self._outside(alpha)
        apart = self._apart(outside // 2)
        if not simultaneous:
            return apart
        ends = self._together(outside)
        # Never inside a parameter's own interval, so that the median lies within it too.
        return ends if outside < 2 else _hull(ends, apart)

    @cached_property
    def _middle(self) -> Array:
        """(k,) the residual of the median."""
        return np.median((self.lower + self.upper) / 2, axis=1)

    def _outside(self, alpha: float) -> int:
        """Of the n + 1 gaps between the residuals, those that may be left out."""
        n = len(self.largest)
        return max(n + 1 - conformal_rank(n, alpha, self.confidence), 0)

    def _apart(self, beyond: int) -> Array:
        if not beyond:
            return np.tile([-np.inf, np.inf], (len(self.names), 1))
        ends = np.column_stack([self.lower[:, beyond - 1], self.upper[:, -beyond]])
        # Where most draws tie with the true value, these two would cross.
        return _hull(ends, self._middle[:, None]) + np.array([-_SLACK, _SLACK])

    def _together(self, beyond: int) -> Array:
        reach = max(self.largest[-beyond], 0) + _SLACK if beyond else np.inf
        return np.tile([-reach, reach], (len(self.names), 1))

    def _values(self, rows: Marginals, residuals: Array) -> Array:
        """(k, m) → (N, k, m), cut to the prior; NaN for a flagged row."""

        def place(part: Marginals) -> Array:
            frame = frame_of(part, self.correction)
            return frame.curves.at(frame.z(residuals))

        values = np.full((len(rows), *residuals.shape), np.nan)
        if not rows.flagged.all():
            values[~rows.flagged] = in_parts(place, rows.take(~rows.flagged))
        return values.clip(self.bounds[:, :1], self.bounds[:, 1:])


def fit_parameters(
    rows: Marginals,
    other: Marginals | None,
    names: tuple[str, ...],
    bounds: Array,
    options: Options,
    weights: Array | None = None,
) -> ParameterRule:
    """Flagged rows set no end. `other` rows, if there are any, learn the correction.

    Rows with `weights` all set the ends, and learn no correction.
    """
    raw = rows.raw_covered(options.alpha)
    raw_coverage = np.full(len(names), np.nan) if raw is None else np.average(raw, 0, weights)
    other = None if other is None else other.take(~other.flagged)
    # The same division for every --seed: another one would only add noise to the ends.
    rng, used = np.random.default_rng(0), np.flatnonzero(~rows.flagged)
    if weights is None:
        used = rng.permutation(used)[: _MOST_TO_LEARN + _MOST_TO_CUT]
    rows, weights = rows.take(used), None if weights is None else weights[used]
    # A parameter that neither the prior nor the posterior ever moves is fixed by the prior.
    fixed = (rows.theta == rows.theta[:1]).all(axis=0)
    fixed &= (rows.quantiles == rows.theta[..., None]).all(axis=(0, 2))
    bounds = np.where(fixed[:, None], rows.theta[:1].T, bounds)
    learning, cutting = _divided(rows, other, options, rng) if weights is None else (None, rows)
    correction = None if learning is None else Correction.learn(learning, rng)

    spans = in_parts(lambda r: np.stack(frame_of(r, correction).span(r.theta), axis=-1), cutting)
    first, last = spans.T
    largest = np.maximum(first, -last).max(axis=0)
    levels = in_parts(partial(Transport.stretched, correction, bounds, rng), rows).T
    shown = rows.take(slice(2_000) if weights is None else resampled(weights, 2_000))
    if weights is not None:
        below, tail = mass_below(first, weights), options.alpha / 2
        size = effective_rows(weights, np.vstack([below < tail, below > 1 - tail]))
        first, last, largest, levels = (
            evened(a, weights, size) for a in (first, last, largest, levels)
        )
    rule = ParameterRule(
        names=names,
        bounds=bounds,
        whole=are_whole(rows.theta),
        correction=correction,
        lower=np.sort(last),
        upper=np.sort(first),
        largest=np.sort(largest),
        confidence=options.confidence,
        transport=Transport.learn(levels.T),
        raw_coverage=raw_coverage,
        growth=np.full(len(names), np.nan),
        guarantee="exact" if weights is None else "approximate",
        wobble=None if learning is None else wobble_of(learning, cutting, first, rng),
    )
    return replace(rule, growth=_growth(rule, shown, options.alpha))


def _hull(first: Array, second: Array) -> Array:
    """(k, 2) the least intervals that hold both."""
    return np.column_stack([np.minimum(first, second)[:, 0], np.maximum(first, second)[:, 1]])


def _divided(
    rows: Marginals, other: Marginals | None, options: Options, rng: np.random.Generator
) -> tuple[Marginals | None, Marginals]:
    """The rows that learn and those that cut. Only their numbers decide."""
    if rows.theta.shape[1] > _MOST_CORRECTED:
        return None, rows
    if other is not None and len(other) >= _FEWEST_TO_LEARN:
        return other.take(rng.permutation(len(other))[:_MOST_TO_LEARN]), rows
    spare = len(rows) - 4 * rows_needed(options.alpha / 2, options.confidence)
    count = min(round(_LEARNING_SHARE * len(rows)), _MOST_TO_LEARN, spare)
    if count < _LEARNING_SHARE * _FEWEST_TO_SPLIT:
        return None, rows
    return rows.take(slice(count)), rows.take(slice(count, None))


def _growth(rule: ParameterRule, rows: Marginals, alpha: float) -> Array:
    lengths, raw = np.diff(rule.intervals(rows, alpha))[..., 0], rows.raw_lengths(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.median(np.where(lengths == raw, 1.0, lengths / raw), axis=0)
    return np.where(np.isfinite(growth), growth, np.nan)
