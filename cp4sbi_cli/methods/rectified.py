"""`rectified`: learn the score's conditional quantile τ(x), and conformalise s − τ(x).

After Plassier et al. (2025). τ is fitted to the scores in a window around the cutoff rather than
to the cutoff alone, as a quantile regression would: many more rows then bear on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from cp4sbi_cli.arrays import Array, nest, unnest
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.aligned import AlignedExcess, read_excess
from cp4sbi_cli.methods.basis import COLUMNS, HEIGHT, SMOOTH, SUMMARIES, Basis
from cp4sbi_cli.methods.conformal import ConformalRule, split_rows
from cp4sbi_cli.methods.draws_cdf import expit, tail_slope
from cp4sbi_cli.methods.excess import LARGEST, Excess, gain
from cp4sbi_cli.methods.protocol import Fitted, Options, State
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.methods.ridges import Ridges
from cp4sbi_cli.methods.shapes import CdfShape
from cp4sbi_cli.scores.summaries import Scored

UNIT = "rectified score"
FEWEST_TO_LEARN = 30

# The block of single columns pays for having been picked on the rows that it is fitted to.
_BLOCK_COSTS = np.array([0.0, 0.3, 0.3, 3.0, 0.3])
_MOST_ROWS = 100_000
_STEPS = 4
_FOLDS = 5


@dataclass(frozen=True)
class RectifiedShape:
    """The excess, less its learned shift."""

    excess: Excess
    basis: Basis
    coefficients: Array  # (p,)

    def __post_init__(self) -> None:
        if self.coefficients.shape != self.basis.blocks.shape:
            raise ValueError("its coefficients and its basis disagree")

    @classmethod
    def from_state(cls, state: State) -> "RectifiedShape":
        settings, arrays = state
        basis = Basis.from_arrays(unnest("basis", arrays))
        excess = read_excess((settings["excess"], unnest("excess", arrays)))
        return cls(excess, basis, arrays["coefficients"])

    def state(self) -> State:
        excess, excess_arrays = self.excess.state()
        arrays = nest("basis", self.basis.arrays()) | nest("excess", excess_arrays)
        return {"kind": "rectified", "excess": excess}, arrays | {"coefficients": self.coefficients}

    def design(self, rows: Scored) -> Array:
        return in_parts(lambda part: self.basis(part, self.excess), rows)

    def shift(self, rows: Scored) -> Array:
        return in_parts(lambda part: self.design(part) @ self.coefficients, rows)

    def conform(self, rows: Scored) -> Array:
        return self.excess.of(rows) - self.shift(rows)

    def invert(self, rows: Scored, values: Array) -> Array:
        return self.excess.score(rows, values + self.shift(rows))

    def show(self, value: float) -> tuple[float, str]:
        return value, UNIT


@dataclass(frozen=True)
class Learned:
    shape: RectifiedShape
    evidence: float  # the log odds that the cutoff should depend on x at all
    block_chances: Array  # (5,)

    def unshifted(self) -> "Learned":
        """The same basis, with nothing learned about the cutoff."""
        excess = replace(self.shape.excess, logarithmic=True)
        shape = RectifiedShape(excess, self.shape.basis, 0 * self.shape.coefficients)
        return Learned(shape, 0.0, 0 * self.block_chances)

    def note(self, rows: Scored) -> str:
        """What the cutoff was found to depend on."""
        words = {
            HEIGHT: "the height of the posterior's own cutoff (a blend of cdf and global)",
            SUMMARIES: "summaries of the draws and of x",
            COLUMNS: self.shape.basis.likeliest_column(rows),
            SMOOTH: "a smooth function of x",
        }
        least = min(0.8, self.block_chances[list(words)].max()) if self.evidence >= 2 else np.inf
        found = self.block_chances >= least
        found[HEIGHT] |= isinstance(self.shape.excess, AlignedExcess) and self.shape.excess.common
        used = [text for block, text in words.items() if found[block]]
        if not used:
            return "Nothing clearly improves on cdf, so the cutoff stays close to it."
        return f"The cutoff is corrected for: {'; '.join(used)}."


class _Table(Protocol):
    def __len__(self) -> int: ...

    def take(self, rows: Array | slice) -> Self: ...


_Rows = TypeVar("_Rows", bound=_Table)


def in_parts(function: Callable[[_Rows], Array], rows: _Rows, size: int = 2_048) -> Array:
    """A function of each row alone, applied to a few at a time to keep memory flat."""
    parts = [function(rows.take(slice(i, i + size))) for i in range(0, len(rows), size)]
    return np.concatenate(parts) if parts else np.empty(0)


def fit_rectified(rows: Scored, options: Options) -> Fitted:
    if options.cross_fit:
        return _cross_fit(rows, options)
    learning, cutting = options.learn_from, rows
    if learning is None:
        spare = 1 - rows_needed(options.alpha, options.confidence) / len(rows)
        learning, cutting = split_rows(rows, options.split or min(0.5, spare), options)
    if len(learning) < FEWEST_TO_LEARN:
        if options.split is None and options.learn_from is None:
            return too_few_to_learn(rows, options)
        raise InputError(
            f"Learning the cutoff's shape takes {FEWEST_TO_LEARN} rows, and {len(learning)} are "
            "set aside for it. Set aside more, or use --method cdf."
        )
    learned = learn(learning, options)
    rule = ConformalRule.calibrated(cutting, learned.shape, options.confidence)
    division = (
        f"{len(learning):,} rows learned the shape and {len(cutting):,} others set the cutoff."
    )
    return Fitted(rule, "exact", (division, learned.note(rows)))


def too_few_to_learn(rows: Scored, options: Options) -> Fitted:
    rule = ConformalRule.calibrated(rows, CdfShape(), options.confidence)
    return Fitted(rule, "exact", (f"Chose cdf: {len(rows):,} rows are too few to improve on it.",))


def learn(rows: Scored, options: Options) -> Learned:
    """Fit the shift on both scales of the excess, and keep the one that fits better."""
    rng = np.random.default_rng([options.seed, 2])
    rows = rows.take(rng.permutation(len(rows))[:_MOST_ROWS])
    linear = AlignedExcess.learn(rows, options.alpha, rng)
    basis = Basis.learn(rows, linear, rng)
    ridges = Ridges.of(in_parts(lambda r: basis(r, linear), rows), basis.blocks, _BLOCK_COSTS)
    found = [
        _regress(ridges, rows, basis, replace(linear, logarithmic=choice))
        for choice in (False, True)
    ]
    return min(found, key=lambda learned: _misfit(learned.shape, rows, ridges.design))


def _regress(ridges: Ridges, rows: Scored, basis: Basis, excess: Excess) -> Learned:
    """Newton steps on a Huber loss whose quadratic part is the window."""
    values = np.clip(excess.of(rows), -LARGEST, LARGEST)
    shift, fits = np.zeros(len(rows)), []
    for _ in range(_STEPS):
        low, width = excess.window(values - shift)
        clipped = np.clip(values - shift - low, 0, width)
        inside = int(np.sum((clipped > 0) & (clipped < width)))
        working = shift + gain(inside, len(rows)) * clipped
        fits.append(ridges.fit(working - working.mean()))
        shift = ridges.design @ fits[-1].coefficients
    # Later steps regress on their own earlier fit, which flatters their evidence.
    shape = RectifiedShape(excess, basis, fits[-1].coefficients)
    return Learned(shape, fits[0].evidence, fits[-1].block_chances)


def _misfit(shape: RectifiedShape, rows: Scored, design: Array) -> float:
    """The pinball loss of the shape's cutoffs, raised if its residuals fan out with the shift."""
    excess, shift = shape.excess, design @ shape.coefficients
    level, unit = float(expit(excess.level)), tail_slope(rows)
    residuals = np.clip(excess.of(rows), -LARGEST, LARGEST) - shift
    cutoffs = excess.score(rows, shift + np.quantile(residuals, level))
    # Scores and cutoffs are capped alike, so that infinite ones do not decide.
    cap = rows.score_mean + LARGEST * unit
    over = (np.minimum(rows.score, cap) - np.minimum(cutoffs, cap)) / unit
    # Few rows make the loss noisy. Fanning marks the wrong scale, and shows in the low rows.
    low = residuals < np.quantile(residuals, 0.3)
    fanning = abs(np.mean((shift - shift.mean()) * low)) / (shift.std() + 1e-12)
    return float(np.mean(over * (level - (over < 0))) * (1 + (350 / len(rows)) ** 2 * fanning))


def _cross_fit(rows: Scored, options: Options) -> Fitted:
    """The shape is learned on every row; each row's score comes from a shape that left it out."""
    if len(rows) < 2 * FEWEST_TO_LEARN:
        return too_few_to_learn(rows, options)
    learned = learn(rows, options)
    shape, scores = learned.shape, np.empty(len(rows))
    rng = np.random.default_rng([options.seed, 3])
    fold = rng.permutation(len(rows)) % _FOLDS
    for held in (fold == number for number in range(_FOLDS)):
        rest = rows.take(rng.permutation(np.flatnonzero(~held))[:_MOST_ROWS])
        ridges = Ridges.of(shape.design(rest), shape.basis.blocks, _BLOCK_COSTS)
        refitted = _regress(ridges, rest, shape.basis, shape.excess).shape
        scores[held] = refitted.conform(rows.take(held))
    rule = ConformalRule.calibrated(rows, shape, options.confidence)
    division = f"All {len(rows):,} rows learned the shape and, in {_FOLDS} folds, set the cutoff."
    return Fitted(
        replace(rule, scores=np.sort(scores)), "approximate", (division, learned.note(rows))
    )
