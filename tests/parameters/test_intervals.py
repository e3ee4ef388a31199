from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marginal_kit import Problem, TwoModes, fit, marginals, ordered
from scipy import stats

from cp4sbi_cli.parameters.checks import end_noise, parts_of, separate_modes
from cp4sbi_cli.parameters.correction import frame_of
from cp4sbi_cli.parameters.rule import ParameterRule


def tied(n, seed, step, width, k=2):
    """Parameters on a lattice, few values of x, and the same draws for the same x."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3, (n, 1))
    draws = (np.arange(3)[:, None, None] + width * rng.normal(size=(3, 40, k)))[x[:, 0]]
    theta = x + rng.normal(size=(n, k))
    return marginals(*(step * np.rint(v / step) for v in (theta, draws)), x.astype(float))


def holds(rule, rows, alpha, simultaneous=False):
    ends = rule.intervals(rows, alpha, simultaneous)
    return ends[..., 0] <= rows.theta, rows.theta <= ends[..., 1]


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from([1e-9, 0.1, 1.0, 5.0]),
    st.sampled_from([0.0, 0.05, 1.0, 20.0]),
    st.sampled_from([0.1, 0.32, 0.5, 0.9]),
)
def test_each_tail_misses_at_most_its_share_of_rows_left_out_in_turn(seed, step, width, alpha):
    """Any order of the rows is as likely as any other, so this is the coverage, with no noise."""
    rows, numbers = tied(20, seed, step, width), np.arange(20)
    rule = fit(rows, alpha=alpha)
    first, last = frame_of(rows, None).span(rows.theta)
    apart, together = [], []
    for i in numbers:
        a, b = first[numbers != i], last[numbers != i]
        largest = np.sort(np.maximum(a, -b).max(axis=1))
        without = replace(rule, lower=np.sort(b.T), upper=np.sort(a.T), largest=largest)
        apart.append(holds(without, rows.take([i]), alpha))
        together.append(np.all(holds(without, rows.take([i]), alpha, simultaneous=True)))
    assert (1 - np.mean(apart, axis=0) <= alpha / 2 + 1e-12).all()
    assert np.mean(together) >= 1 - alpha - 1e-12


@pytest.mark.parametrize("alpha", [0.32, 0.1, 0.05])
def test_a_learned_correction_keeps_coverage_exact(alpha):
    problem = Problem(k=2, width=0.5, lean=1.0, tilt=0.5, draws=50)
    rows, other = problem.rows(40, 0), problem.rows(200, 1)
    rule, numbers = fit(rows, other=other), np.arange(40)
    assert rule.correction is not None and len(rule.largest) == 40
    first, _ = frame_of(rows, rule.correction).span(rows.theta)
    np.testing.assert_allclose(rule.upper, np.sort(first.T))
    inside = []
    for i in numbers:
        rest = np.sort(first[numbers != i].T)
        without = replace(rule, lower=rest, upper=rest, largest=rest[0])
        inside.append(holds(without, rows.take([i]), alpha))
    np.testing.assert_allclose(1 - np.mean(inside, axis=0), int(alpha * 20) / 40)


def test_the_rows_that_learn_set_no_end():
    rows = Problem(draws=20).rows(500, 0)
    rule = fit(rows)
    assert len(rule.largest) == 300
    # Moving a row that sets an end leaves the correction as it is.
    first, _ = frame_of(rows, rule.correction).span(rows.theta)
    cutting = np.isclose(first, rule.upper[0], rtol=0, atol=1e-11).any(axis=1)
    moved = fit(replace(rows, theta=rows.theta + 5 * cutting[:, None]))
    assert cutting.sum() == 300
    np.testing.assert_array_equal(moved.correction.weights, rule.correction.weights)


def test_a_biased_posterior_half_as_wide_gets_the_true_interval_in_twenty_dimensions():
    problem = Problem(k=20, p=20, width=0.5, bias=1.0, draws=1000)
    rule, (rows, draws) = fit(problem.rows(1500, 0)), problem.sample(60, 1)
    ends = rule.intervals(rows, 0.1) - 3 * rows.features[..., None]
    assert problem.coverage(rule, rows).mean() == pytest.approx(0.9, abs=0.008)
    np.testing.assert_allclose(np.diff(ends).mean(axis=0), 3.29, rtol=0.1)
    assert np.abs((rule.medians(rows) - 3 * rows.features).mean(axis=0)).max() < 0.15
    # Each row's draws are another seed's, about the same true interval.
    assert ends.std(axis=0).max() < 0.02 * 3.29
    np.testing.assert_allclose(rule.growth, 2.0, rtol=0.1)
    raw = stats.norm.cdf(1 + 0.5 * 1.645) - stats.norm.cdf(1 - 0.5 * 1.645)
    assert rule.raw_coverage.mean() == pytest.approx(raw, abs=0.01)
    at_once = problem.coverage(rule, rows, simultaneous=True).prod(axis=1)
    assert at_once.mean() == pytest.approx(0.9, abs=0.03)
    assert not separate_modes(rule, rows, ordered(draws))[0].any()


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (Problem(), 0.015),
        (Problem(width=0.2), 0.02),
        (Problem(width=5), 0.03),
        (Problem(width=0.6, tilt=0.7), 0.03),
        (Problem(width=0.6, tilt=0.7, p=100), 0.03),
        (Problem(width=0.6, lean=2), 0.025),
        (Problem(width=0.5, noise=stats.t(2)), 0.02),
        (Problem(width=0.5, noise=stats.cauchy), 0.02),
        (Problem(width=0.7, noise=stats.lognorm(1)), 0.035),
        (Problem(noise=TwoModes()), 0.02),
        (Problem(width=0.5, lean=1, unit=1e-9), 0.025),
        (Problem(width=0.5, lean=1, unit=1e-3, offset=1e6), 0.025),
    ],
)
def test_coverage_is_close_to_nominal_at_each_observation(problem, most):
    rule, rows = fit(problem.rows(2000, 0)), problem.rows(200, 1)
    assert np.abs(problem.coverage(rule, rows) - 0.9).mean() < most


def test_levels_nest_around_the_median_and_are_cut_to_the_prior():
    problem = Problem(k=2, width=0.5, bias=0.5)
    rows = problem.rows(600, 0)
    rule = fit(rows.take((np.abs(rows.theta) < 4).all(axis=1)), bounds=(-4, 4))
    levels = [rule.intervals(rows, alpha) for alpha in (0.9, 0.32, 0.05)]
    levels.append(rule.intervals(rows, 0.05, simultaneous=True))
    ends = np.stack([rule.medians(rows)[..., None] * [-1, 1], *(e * [-1, 1] for e in levels)])
    assert (np.diff(ends, axis=0) >= 0).all() and ends.max() == 4
    assert rule.leaf(0.001) is None and (rule.intervals(rows, 0.001) == [-4, 4]).all()


def test_whole_numbers_get_whole_ends_and_flagged_rows_the_prior():
    rows = tied(400, 0, step=1.0, width=0.3)
    rule = fit(rows, bounds=(-9, 9))
    rows = replace(rows, flagged=np.arange(400) == 1)
    ends = rule.intervals(rows, 0.1)
    assert (ends == np.rint(ends)).all() and np.diff(ends[2:]).mean() < 4.5
    assert (ends[1] == [-9, 9]).all() and np.isnan(rule.medians(rows)[1]).all()


def test_confidence_holds_for_the_set_at_hand():
    leaf = fit(Problem(draws=20).rows(250, 0), confidence=0.95).leaf(0.1)
    law = stats.beta(leaf.rank, leaf.size + 1 - leaf.rank)
    assert 0.95 <= law.sf(0.9) < 0.995


def test_the_stated_noise_and_error_are_the_real_ones():
    problem = Problem(noise=stats.t(4), width=0.7, draws=1000)
    rule, (rows, draws) = fit(problem.rows(250, 0)), problem.sample(60, 1)
    ends = rule.intervals(rows, 0.1) - 3 * rows.features[:, :1, None]
    parts = parts_of(rows, ordered(draws), np.random.default_rng(0).spawn(len(rows)))
    stated = end_noise(rule, parts, 0.1, False)
    assert np.mean(stated) == pytest.approx(ends.std(axis=0).mean(), rel=0.35)

    problem = Problem(draws=100)
    row = problem.rows(1, 0)
    rules = [fit(problem.rows(250, seed)) for seed in range(1, 41)]
    scatter = np.std([rule.intervals(row, 0.2) for rule in rules], axis=0).mean()
    assert np.mean([rule.errors(row, 0.2) for rule in rules]) == pytest.approx(scatter, rel=0.25)


def test_a_rule_is_the_same_after_storing():
    rows = Problem(k=2, lean=1.0, draws=20).rows(400, 0)
    rule = fit(rows)
    again = ParameterRule.from_state(rule.state())
    np.testing.assert_array_equal(again.intervals(rows, 0.2), rule.intervals(rows, 0.2))


@pytest.mark.parametrize(
    ("noise", "separate"),
    [(TwoModes(), True), (stats.cauchy, False), (stats.uniform, False), (stats.lognorm(2), False)],
)
def test_separate_modes_are_noticed(noise, separate):
    rows, draws = Problem(noise=noise, draws=1000).sample(40, 0)
    rule = fit(rows)
    assert set(separate_modes(rule, rows, ordered(draws))[:, 0]) == {separate}


def test_whole_intervals_nest_around_the_median_inside_a_prior_that_ends_at_halves():
    rng = np.random.default_rng(0)
    theta = rng.integers(0, 10, (250, 1)).astype(float)
    x = theta + 0.3 * (rng.exponential(size=theta.shape) - 1)
    draws = x[:, None] - 0.3 * (rng.exponential(size=(250, 50, 1)) - 1)
    rule = fit(marginals(theta, draws, x), bounds=(-0.5, 9.5))
    rows = marginals(theta, draws + rng.normal(size=(250, 1, 1)), x)
    levels = [rule.intervals(rows, alpha) for alpha in (0.32, 0.1, 0.05)]
    ends = np.stack([rule.medians(rows)[..., None].repeat(2, axis=2), *levels])
    assert (np.diff(ends * [-1, 1], axis=0) >= 0).all()
    assert set(ends.ravel()) == set(range(10))


def test_raw_figures_count_flagged_rows_as_evaluate_does_and_need_enough_draws():
    rows = Problem(width=1e-6, draws=30).rows(400, 0)
    rows = replace(rows, flagged=np.arange(400) < 100)
    assert (rule := fit(rows)).raw_coverage == 0.25 and len(rule.largest) == 180
    few = fit(rows, alpha=0.01)
    assert np.isnan([few.raw_coverage, few.growth]).all()


def test_the_stated_error_includes_that_of_a_learned_correction():
    problem = Problem(k=2, p=12, width=5, lean=20, tilt=1, draws=100)
    rows, rules = problem.rows(100, 0), [fit(problem.rows(800, seed)) for seed in range(1, 11)]
    scatter = np.median(np.std([rule.intervals(rows, 0.1) for rule in rules], axis=0, ddof=1))
    stated = np.median([rule.errors(rows, 0.1) for rule in rules])
    assert stated == pytest.approx(scatter, rel=0.35)
    assert np.median(replace(rules[0], wobble=None).errors(rows, 0.1)) < scatter / 2
    fewest = fit(problem.rows(100, 1), other=problem.rows(30, 2))
    assert (fewest.errors(rows, 0.1) > 0).all()
