"""`rectified`: learn the score's conditional quantile τ(x), and conformalise s − τ(x).

After Plassier et al. (2025). τ is fitted to the scores in a window around the cutoff rather than
to the cutoff alone, as a quantile regression would: many more rows then bear on it.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, nest, unnest
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.basis import COLUMNS, HEIGHT, SMOOTH, SUMMARIES, Basis
from cp4sbi_cli.methods.conformal import ConformalRule, split_rows
from cp4sbi_cli.methods.draws_cdf import expit, tail_slope
from cp4sbi_cli.methods.excess import LARGEST, Excess, gain
from cp4sbi_cli.methods.protocol import Fitted, Options, State
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.methods.ridges import Fit, Ridges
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
        return cls(Excess(**settings["excess"]), basis, arrays["coefficients"])

    def state(self) -> State:
        arrays = {"coefficients": self.coefficients, **nest("basis", self.basis.arrays())}
        return {"kind": "rectified", "excess": asdict(self.excess)}, arrays

    def design(self, rows: Scored) -> Array:
        return self.basis(rows, self.excess)

    def conform(self, rows: Scored) -> Array:
        return self.excess.of(rows) - self.design(rows) @ self.coefficients

    def invert(self, rows: Scored, values: Array) -> Array:
        return self.excess.score(rows, values + self.design(rows) @ self.coefficients)

    def show(self, value: float) -> tuple[float, str]:
        return value, UNIT


@dataclass(frozen=True)
class Learned:
    shape: RectifiedShape
    evidence: float  # the log odds that the cutoff should depend on x at all
    block_chances: Array  # (5,)

    def unshifted(self) -> "Learned":
        """The same basis, with nothing learned about the cutoff."""
        excess = replace(self.shape.excess, logarithmic=False)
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
        used = [text for block, text in words.items() if self.block_chances[block] > 0.8]
        if not used:
            return "Nothing clearly improves on cdf, so the cutoff stays close to it."
        return f"The cutoff is corrected for: {'; '.join(used)}."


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
    """Fit the shift on both scales of the excess, and keep that of lower pinball loss."""
    rng = np.random.default_rng([options.seed, 2])
    rows = rows.take(rng.permutation(len(rows))[:_MOST_ROWS])
    linear = Excess.at(options.alpha)
    basis = Basis.learn(rows, linear, rng)
    ridges = Ridges.of(basis(rows, linear), basis.blocks, _BLOCK_COSTS)
    found = []
    for excess in (linear, replace(linear, logarithmic=True)):
        fit, loss = _regress(ridges, rows, excess)
        shape = RectifiedShape(excess, basis, fit.coefficients)
        found.append((loss, Learned(shape, fit.evidence, fit.block_chances)))
    return min(found, key=lambda one: one[0])[1]


def _regress(ridges: Ridges, rows: Scored, excess: Excess) -> tuple[Fit, float]:
    """Newton steps on a Huber loss whose quadratic part is the window; and the pinball loss."""
    values = np.clip(excess.of(rows), -LARGEST, LARGEST)
    shift = np.zeros(len(rows))
    for _ in range(_STEPS):
        low, width = excess.window(values - shift)
        clipped = np.clip(values - shift - low, 0, width)
        inside = int(np.sum((clipped > 0) & (clipped < width)))
        working = shift + gain(inside, len(rows)) * clipped
        fit = ridges.fit(working - working.mean())
        shift = ridges.design @ fit.coefficients
    level = float(expit(excess.level))
    cutoffs = excess.score(rows, shift + np.quantile(values - shift, level))
    unit = tail_slope(rows)
    # Scores and cutoffs are capped alike, so that infinite ones do not decide.
    cap = rows.score_mean + LARGEST * unit
    over = (np.minimum(rows.score, cap) - np.minimum(cutoffs, cap)) / unit
    return fit, float(np.mean(over * (level - (over < 0))))


def _cross_fit(rows: Scored, options: Options) -> Fitted:
    """The shape is learned on every row; each row's score comes from a shape that left it out."""
    if len(rows) < 2 * FEWEST_TO_LEARN:
        return too_few_to_learn(rows, options)
    learned = learn(rows, options)
    shape, scores = learned.shape, np.empty(len(rows))
    design = shape.design(rows)
    fold = np.random.default_rng([options.seed, 3]).permutation(len(rows)) % _FOLDS
    for held in (fold == number for number in range(_FOLDS)):
        ridges = Ridges.of(design[~held], shape.basis.blocks, _BLOCK_COSTS)
        fit, _ = _regress(ridges, rows.take(~held), shape.excess)
        scores[held] = shape.excess.of(rows.take(held)) - design[held] @ fit.coefficients
    rule = ConformalRule.calibrated(rows, shape, options.confidence)
    division = f"All {len(rows):,} rows learned the shape and, in {_FOLDS} folds, set the cutoff."
    return Fitted(
        replace(rule, scores=np.sort(scores)), "approximate", (division, learned.note(rows))
    )
