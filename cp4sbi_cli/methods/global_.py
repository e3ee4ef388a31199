"""`global`: one cutoff on the score for every observation (Patel et al. 2023)."""

from cp4sbi_cli.methods.conformal import ConformalRule
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.shapes import PlainShape
from cp4sbi_cli.scores.summaries import Scored


def fit_global(rows: Scored, options: Options) -> Fitted:
    return Fitted(ConformalRule.calibrated(rows, PlainShape(), options.confidence), "exact")
