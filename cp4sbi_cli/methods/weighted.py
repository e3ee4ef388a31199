"""One cutoff from weighted rows: their weighted quantile, on a scale that rows share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.conformal import ConformalRule
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.methods.rectified import learn
from cp4sbi_cli.methods.shapes import CdfShape, PlainShape, Shape
from cp4sbi_cli.rounds.weights import NEAR, effective_rows, evened, mass_below, resampled
from cp4sbi_cli.scores.summaries import Scored

# The methods that can use weights. `auto` learns its scale, and no shift.
SHAPES: dict[str, Callable[[Scored, Options], Shape]] = {
    "auto": lambda rows, options: learn(rows, options).unshifted().shape,
    "cdf": lambda rows, options: CdfShape(),
    "global": lambda rows, options: PlainShape(),
}


def fit_weighted(method: str, rows: Scored, weights: Array, options: Options) -> Fitted:
    """The guarantee is approximate: an exact one needs the weight of the unknown θ itself."""
    typical = rows.take(np.unique(resampled(weights, effective_rows(weights))))
    shape = SHAPES[method](typical, options)
    scores = shape.conform(rows)
    size = effective_rows(weights, mass_below(scores, weights) > 1 - options.alpha)
    supported_rank(size, options.alpha, None, "the round, once weighted,")
    rule = replace(
        ConformalRule.calibrated(typical, shape, None),
        rules=(NEAR,),
        sizes=np.array([size]),
        scores=evened(scores, weights, size),
    )
    note = f"Weighted, the {len(rows):,} rows set the cutoff as well as {size:,} plain ones would."
    return Fitted(rule, "approximate", (note,))
