"""`auto` beside `cdf` and `global`, for posteriors of the wrong width and at other levels."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from method_kit import Problem, fit
from scipy import special

from cp4sbi_cli.methods.curves import Curves
from cp4sbi_cli.methods.cutoffs import cutoffs, cutoffs_by_level
from cp4sbi_cli.scores.summaries import knot_ranks

DRAWS, ROWS = 1000, 2000
ALPHAS = np.array([0.01, 0.1, 0.32, 0.5])


@functools.cache
def chi2_knots(d, n, seed):
    """Order statistics of χ² draws, whose masses are Dirichlet."""
    between = np.diff([0, *knot_ranks(DRAWS), DRAWS + 1])
    levels = np.random.default_rng([seed, 1]).dirichlet(between, n).cumsum(axis=1)[:, :-1]
    grid = np.linspace(-16, 16, 1000)
    logs = np.log(special.chdtri(d, special.expit(-grid)))
    return np.exp(np.interp(special.logit(levels), grid, logs))


@dataclass(frozen=True)
class Normal:
    """A d-dimensional normal of sd exp(slope · x₁), `width` · exp(tilt · x₀) times the truth's."""

    d: int
    width: float
    slope: float = 0.0
    tilt: float = 0.0
    density: bool = True  # or else the score is the distance from the mean

    def rows(self, n, seed):
        rows = Problem().rows(n, seed)
        log_sd, ratio = self._parts(rows)
        true = np.random.default_rng([seed, 2]).chisquare(self.d, n) / ratio**2
        squares = np.vstack([true, chi2_knots(self.d, n, seed).T])
        scores = self.d * log_sd + squares / 2 if self.density else np.exp(log_sd) * squares**0.5
        return replace(
            rows,
            score=scores[0],
            score_quantiles=scores[1:].T,
            score_mean=scores[1:].mean(axis=0),
            score_sd=scores[1:].std(axis=0),
            draws=DRAWS,
            log_density=self.density,
        )

    def coverage(self, rows, limits):
        log_sd, ratio = self._parts(rows)
        above = np.maximum(limits - self.density * self.d * log_sd, 0)
        squares = 2 * above if self.density else (above / np.exp(log_sd)) ** 2
        return special.chdtr(self.d, squares * ratio**2)

    def coverages(self, method, alpha, seed=0):
        """(levels, rows) true coverage, and the rows that set the cutoff."""
        rule, test = fit(method, self.rows(ROWS, seed), alpha=alpha).rule, self.rows(100, 1000)
        limits = cutoffs_by_level(rule, test, ALPHAS.tolist())
        return self.coverage(test, limits), rule.leaves(alpha)[0].size

    def _parts(self, rows):
        x = rows.x.astype(np.float64)
        return self.slope * x[:, 1], self.width * np.exp(self.tilt * x[:, 0])


def error(coverage, size):
    """The conditional error at each level, with the luck of the overall cutoff averaged out."""
    luck = np.outer(special.ndtri(np.arange(0.025, 1, 0.05)), (ALPHAS * (1 - ALPHAS) / size) ** 0.5)
    return abs(coverage.T - coverage.mean(axis=1) + luck[:, None]).mean(axis=(0, 1))


@pytest.mark.parametrize(
    ("problem", "alpha"),
    [
        (Normal(1, 5), 0.1),
        (Normal(10, 10), 0.5),
        (Normal(2, 0.2), 0.01),
        (Normal(1, 10, slope=1), 0.01),
        (Normal(3, 10, slope=1), 0.1),
        (Normal(2, 5, slope=2, density=False), 0.1),
    ],
)
def test_it_is_near_the_better_of_cdf_and_global_at_every_level(problem, alpha):
    ours, *others = (problem.coverages(method, alpha) for method in ("auto", "cdf", "global"))
    assert (error(*ours) < 1.3 * np.min([error(*other) for other in others], axis=0)).all()
    assert (abs(ours[0].mean(axis=1) - 1 + ALPHAS) < 3.5 * np.sqrt(ALPHAS / ours[1])).all()
    assert ours[0].min() > 0


def test_a_large_correction_serves_other_levels():
    problem = Normal(1, 2, slope=1, tilt=1)
    ours, theirs = (problem.coverages(method, 0.1) for method in ("auto", "cdf"))
    assert (error(*ours) < 0.5 * error(*theirs)).all()


def test_no_shift_carries_a_cutoff_below_the_rows_peak():
    problem = Normal(1, 1, slope=1)
    excess = fit("rectified", problem.rows(200, 0)).rule.shape.excess
    test = problem.rows(100, 1)
    assert problem.coverage(test, excess.score(test, np.full(100, -30.0))).min() > 0


def test_the_filter_removes_noise_and_keeps_what_is_real():
    problem, rng = Normal(10, 1, slope=0.3), np.random.default_rng(0)
    curves, test = Curves.learn(problem.rows(150, 0), rng), problem.rows(200, 1)
    # One row is of a kind that the filter has never seen.
    test.score_quantiles[0, 12:] += 20
    lowest, unit, knots = curves(test)
    found = lowest[:, None] + unit[:, None] * knots
    seen = test.score_quantiles[:, : found.shape[1]]
    noise = [(values - 3 * test.x[:, 1:2])[1:].std(axis=0) for values in (found, seen)]
    assert (noise[0] < noise[1]).all() and noise[0][-1] < 0.4 * noise[1][-1]
    np.testing.assert_allclose(found[0], seen[0], atol=1)


@pytest.mark.parametrize("method", ["auto", "cdf"])
def test_all_levels_at_once_are_the_levels_one_by_one(method):
    problem, alphas = Problem(tilt=0.5), [0.9, 0.5, 0.1, 0.01]
    rule, test = fit(method, problem.rows(400, 0)).rule, problem.rows(40, 1)
    test.flagged[::7] = True
    expected = [cutoffs(rule, test, alpha) for alpha in alphas]
    np.testing.assert_array_equal(cutoffs_by_level(rule, test, alphas), expected)
