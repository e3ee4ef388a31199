"""Scored rows of a Gaussian problem whose conditional coverage is known, made without drawing θ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.scores.summaries import Scored, summarise_scores

DRAWS = 200


@dataclass(frozen=True)
class Problem:
    """x ~ U(−1, 1)ᵖ. The posterior is a 2-D normal of sd exp(slope · x₁).

    It is `width` · exp(tilt · x₀) times too wide.
    """

    columns: int = 3
    width: float = 1.0
    tilt: float = 0.0
    slope: float = 0.0

    def rows(self, n, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, (n, self.columns)).astype(np.float32)
        log_sd, ratio = self._parts(x)
        score = 2 * log_sd + rng.exponential(size=n) / ratio**2
        draw_scores = 2 * log_sd[:, None] + rng.exponential(size=(n, DRAWS))
        return Scored(
            **summarise_scores(score, draw_scores, log_density=True),
            mean=rng.normal(size=(n, 2)),
            spread=np.exp(log_sd[:, None] + 0.05 * rng.normal(size=(n, 2))),
            log_acceptance=np.zeros(n),
            flagged=np.zeros(n, dtype=bool),
            x=x,
            embedding=x[:, :0],
            draws=DRAWS,
            x_names=tuple(f"x{i}" for i in range(self.columns)),
            log_density=True,
            comparable=True,
        )

    def coverage(self, rows, cutoffs):
        """P(score ≤ cutoff | x)."""
        log_sd, ratio = self._parts(rows.x)
        return stats.expon.cdf((cutoffs - 2 * log_sd) * ratio**2)

    def error(self, method, n, repeats, **options):
        """The mean absolute error of conditional coverage, over fresh calibration sets."""
        test = self.rows(300, seed=1000)
        rules = (fit(method, self.rows(n, seed), **options).rule for seed in range(repeats))
        return np.mean([abs(self.coverage(test, r.cutoffs(test, 0.1)) - 0.9) for r in rules])

    def _parts(self, x):
        x = x.astype(np.float64)
        return self.slope * x[:, 1], self.width * np.exp(self.tilt * x[:, 0])


def fit(method, rows, **options):
    return METHODS[method].fit(rows, Options(**options))


def rescored(rows, change, **other):
    """The rows with an increasing map applied to every score."""
    quantiles = change(rows.score_quantiles.T).T
    summaries = {"score_mean": quantiles.mean(axis=1), "score_sd": quantiles.std(axis=1)}
    return replace(rows, score=change(rows.score), score_quantiles=quantiles, **summaries, **other)


def covered_in_turn(rows, calibrate, alpha=0.1):
    """(N,) whether each row is covered by the rule that all the others make.

    Any order of the rows is as likely as any other, so its mean is the coverage, with no noise.
    """
    numbers, inside = np.arange(len(rows)), []
    for i in numbers:
        new = rows.take(numbers == i)
        inside.append(new.score[0] <= calibrate(rows.take(numbers != i)).cutoffs(new, alpha)[0])
    return np.array(inside)


def _with_x(rows, x):
    x = x.astype(np.float32)
    return replace(rows, x=x, x_names=tuple(f"x{i}" for i in range(x.shape[1])))


def _alike(rows):
    """Two values of x, each with the same draws every time, and whole scores."""
    kinds = rows.take((rows.x[:, 0] > 0).astype(int))
    return rescored(replace(kinds, score=rows.score), np.floor, log_density=False)


AWKWARD = {
    "tiny": lambda r: rescored(r, lambda s: 1e-9 * s, log_density=False),
    "huge": lambda r: rescored(r, lambda s: 1e12 * s, log_density=False),
    "negative": lambda r: rescored(r, lambda s: s - 1e6),
    "tied": lambda r: rescored(r, np.floor, log_density=False),
    "all tied": lambda r: rescored(r, lambda s: 0 * s + 0.3, log_density=False),
    "repeated rows": _alike,
    "some infinite": lambda r: replace(r, score=np.where(r.mean[:, 0] > 1.9, np.inf, r.score)),
    "heavy tails": lambda r: replace(r, score=np.exp(np.minimum(r.score, 5.5) ** 2)),
    "constant x": lambda r: _with_x(replace(r, mean=0 * r.mean, spread=0 * r.spread), 0 * r.x),
    "no x": lambda r: _with_x(r, r.x[:, :0]),
    "wide x": lambda r: _with_x(r, np.sin(r.x[:, :1] * np.arange(256))),
    "wild x": lambda r: _with_x(r, np.where(r.x > 0.8, np.nan, 10.0 ** (38 * r.x))),
}
