"""`cdf`: one cutoff on the posterior mass that a region holds (Dheur et al. 2025)."""

from cp4sbi_cli.methods.conformal import ConformalRule
from cp4sbi_cli.methods.protocol import Fitted, Options
from cp4sbi_cli.methods.shapes import CdfShape
from cp4sbi_cli.scores.summaries import Scored


def fit_cdf(rows: Scored, options: Options) -> Fitted:
    return Fitted(ConformalRule.calibrated(rows, CdfShape(), options.confidence), "exact")
