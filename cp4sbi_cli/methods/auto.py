"""`auto`: a learned correction to `cdf`, made exact in the way that wastes the fewest rows."""

import numpy as np

from cp4sbi_cli.methods.conformal import ConformalRule, split_rows
from cp4sbi_cli.methods.full_conformal import FullConformalRule, Pilot
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.methods.rectified import (
    FEWEST_TO_LEARN,
    Learned,
    fit_rectified,
    learn,
    too_few_to_learn,
)
from cp4sbi_cli.scores.summaries import Scored

_FEWEST_TO_SCALE, _SMALL_PILOT = 120, 16
_FEWEST_ROWS = 300
_FEWEST_TO_SPLIT = 1_000
# A full-conformal cutoff takes time in proportion to the rows, and by here a split costs little.
_MOST_REFITTED = 10_000
_LARGE_PILOT = 0.3  # of the rows
_CLEAR_EVIDENCE = 5.0  # log odds from which the pilot's own shift is used


def fit_auto(rows: Scored, options: Options) -> Fitted:
    """Every choice here rests on the number of rows, or on rows that set no cutoff."""
    n, other = len(rows), options.learn_from
    # Only a split has the Beta law that --confidence relies on.
    refits = options.confidence is None and n <= _MOST_REFITTED
    if other is not None and refits and len(other) >= FEWEST_TO_LEARN:
        return _refitted(other, rows, learn(other, options))
    if other is not None or options.split is not None:
        return fit_rectified(rows, options)
    fewest = _FEWEST_ROWS if refits or options.cross_fit else _FEWEST_TO_SPLIT
    needed = rows_needed(options.alpha, options.confidence)
    if n < max(_FEWEST_TO_SCALE, 2 * needed):
        return too_few_to_learn(rows, options)
    if n < max(fewest, 4 * needed):
        return _unshifted(rows, options)
    if options.cross_fit or not refits:
        return fit_rectified(rows, options)
    learning, cutting = split_rows(rows, n ** (-1 / 3), options)
    learned = learn(learning, options)
    if learned.evidence > _CLEAR_EVIDENCE:
        # The refit is a single linear step, which falls short of a large correction.
        # The larger pilot holds the smaller, so the rows that were looked at stay out.
        learning, cutting = split_rows(rows, _LARGE_PILOT, options)
        learned = learn(learning, options)
    return _refitted(learning, cutting, learned)


def _unshifted(rows: Scored, options: Options) -> Fitted:
    """The scale alone: a few rows show the noise of the draws, though no shift."""
    learning, cutting = split_rows(rows, _SMALL_PILOT / len(rows), options)
    shape = learn(learning, options).unshifted().shape
    note = (
        f"{len(rows):,} rows are too few to learn a correction, so the cutoff stays close to cdf: "
        f"{len(learning)} measured the noise of the draws, and {len(cutting):,} others set it."
    )
    return Fitted(ConformalRule.calibrated(cutting, shape, options.confidence), "exact", (note,))


def _refitted(learning: Scored, cutting: Scored, learned: Learned) -> Fitted:
    if learned.evidence <= _CLEAR_EVIDENCE:
        learned = learned.unshifted()
    rule, fit = FullConformalRule.calibrated(cutting, Pilot.of(learned.shape, learning))
    chances = np.maximum(learned.block_chances, fit.block_chances)
    both = Learned(learned.shape, max(learned.evidence, fit.evidence), chances)
    division = (
        f"{len(learning):,} rows made a pilot fit, and {len(cutting):,} others both refine it and "
        "set the cutoff (full conformal)."
    )
    return Fitted(rule, "exact", (division, both.note(cutting)))
