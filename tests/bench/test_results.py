import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.bench.gains import overall
from cp4sbi_cli.bench.results import Gain, Run, as_csv, summarise
from cp4sbi_cli.bench.tables import area_table, gain_blocks


def runs(coverages, errors, task="two_moons"):
    """One list for each posterior, one value for each calibration set."""
    return [
        Run(task, "npe", 10_000, "cdf", k, j, coverage, error, 2.0 + k, None)
        for k, own in enumerate(zip(coverages, errors, strict=True))
        for j, (coverage, error) in enumerate(zip(*own, strict=True))
    ]


def by_metric(measured):
    return {summary.metric: summary for summary in summarise(measured, 0.1, 2000)}


def test_a_posterior_is_one_repeat_however_many_sets_it_has():
    found = by_metric(runs([[0.9, 0.9]] * 3, [[0.10, 0.12], [0.12, 0.14], [0.14, 0.16]]))
    error, means = found["conditional_mae"], [0.11, 0.13, 0.15]
    assert (error.mean, error.stderr) == pytest.approx((0.13, stats.sem(means)))
    assert (error.low, error.high) == pytest.approx(stats.t.interval(0.95, 2, 0.13, error.stderr))
    assert (error.posteriors, error.runs) == (3, 6)
    assert "median_volume" not in found
    assert by_metric(runs([[0.9, 0.9]], [[0.1, 0.2]]))["conditional_mae"].stderr is None


def test_coverage_intervals_hold_the_nominal_level_of_a_sound_method():
    rng, held = np.random.default_rng(0), []
    for _ in range(400):
        limits, tests = rng.beta(1801, 200, (3, 5, 1)), rng.random((3, 1, 2000))
        found = by_metric(runs((tests <= limits).mean(axis=2), [[None] * 5] * 3))["coverage"]
        held.append(found.low <= 0.9 <= found.high)
    assert 0.93 < np.mean(held) < 0.995


def test_gains_combine_as_geometric_means_that_hide_no_unknown():
    cell = ("npe", 10_000, "auto+repair")
    gains = [
        Gain("sir", *cell, 0.04, 0.5, 0.9, 0.003, 2.0, np.nan, 10.0, 2.0),
        Gain("slcp", *cell, 1.0, 2.0, 0.9, 0.004, 8.0, 8.0, 90.0, 8.0),
    ]
    listing, _ = gain_blocks([*gains, overall(gains)])
    expected = ("geometric mean", "0.200", "1.00", "4.00", "n/a", "0.900 (0.003)", "30 s", "4.0")
    assert listing.rows[-1] == expected
    assert overall(gains).coverage_stderr == pytest.approx(0.0025)


def test_tables():
    measured = runs([[0.9], [0.91234]], [[None], [0.1]]) + runs([[0.9]], [[0.1]], task="slcp")
    assert as_csv(Run, measured).splitlines()[1:3] == [
        "two_moons,npe,10000,cdf,0,0,0.9,,2,",
        "two_moons,npe,10000,cdf,1,0,0.9123,0.1,3,",
    ]
    areas = area_table(summarise(measured, 0.1, 2000))
    assert "| two_moons | npe | 10,000 | 2 × 1 | 2.50 (0.5) |" in areas
    assert "slcp" not in areas
