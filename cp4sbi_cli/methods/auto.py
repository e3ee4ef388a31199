"""`auto`: chooses the shape by pinball loss, on rows apart from those that set the cutoff."""

import numpy as np

from cp4sbi_cli.methods.conformal import ConformalRule, split_rows
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.quantile import rows_needed
from cp4sbi_cli.methods.shapes import CdfShape, PlainShape, Shape
from cp4sbi_cli.scores.summaries import Scored


def fit_auto(rows: Scored, options: Options) -> Fitted:
    learning, cutting = rows if options.learn_from is None else options.learn_from, rows
    if options.learn_from is None and not options.cross_fit:
        learning, cutting = split_rows(rows, options.split or 0.25, options)
    needed = 10 * rows_needed(options.alpha, options.confidence)
    if min(len(learning), len(cutting)) < needed or not rows.comparable:
        rule = ConformalRule.calibrated(rows, CdfShape(), options.confidence)
        return Fitted(rule, "exact", ("Chose cdf.",))
    shapes: dict[str, Shape] = {"cdf": CdfShape(), "global": PlainShape()}
    learning = learning.take(np.isfinite(learning.score))
    name = min(shapes, key=lambda name: _pinball(learning, shapes[name], options.alpha))
    rule = ConformalRule.calibrated(cutting, shapes[name], options.confidence)
    return Fitted(rule, "approximate" if options.cross_fit else "exact", (f"Chose {name}.",))


def _pinball(rows: Scored, shape: Shape, alpha: float) -> float:
    excess = rows.score - ConformalRule.calibrated(rows, shape, None).cutoffs(rows, alpha)
    return float(np.mean(excess * ((excess > 0) - alpha)))
