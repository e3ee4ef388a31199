import contextlib
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.protocol import Leaf
from cp4sbi_cli.methods.quantile import conformal_rank
from cp4sbi_cli.metrics.coverage import Tally
from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.law import MissLaw
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.metrics.volume import median_log_volume

RESULT = Result("c.h5", "joint", "locart", "hpd", "exact", 0.1, n_test=0, n_flagged=0)
SIZES, TESTED = (99, 299), (1000, 3000)
LEAVES = [Leaf(f"leaf {n}", n, conformal_rank(n, 0.1), 0.0, "score") for n in SIZES]


def decide(gates, misses, results=1, tested=TESTED):
    whole = Tally(sum(misses), MissLaw(LEAVES, tested, 0.1))
    parts = [Tally(misses[j], MissLaw([LEAVES[j]], [tested[j]], 0.1)) for j in range(2)]
    return gates.significance(RESULT, whole, parts, gates.level(results))


@pytest.mark.parametrize(("check", "leaves"), [(True, False), (False, True), (True, True)])
def test_false_alarms_keep_to_their_rate_over_a_run_of_independent_results(check, leaves):
    gates, runs, results = Gates(check, leaves, false_alarm=0.05), 10_000, 3
    rng = np.random.default_rng(0)
    cutoffs = [np.sort(rng.random((runs, results, j.size)))[..., j.rank - 1] for j in LEAVES]
    misses = np.stack([rng.binomial(m, 1 - c) for m, c in zip(TESTED, cutoffs, strict=True)], -1)
    failed = np.zeros((runs, results), bool)
    if check:
        limit = decide(gates, (0, 0), results)[0].limit
        failed |= 1 - misses.sum(axis=-1) / sum(TESTED) < limit
    for j in range(2 * leaves):
        limit = decide(gates, np.eye(2, dtype=int)[j] * TESTED, results)[-1].limit
        failed |= 1 - misses[..., j] / TESTED[j] < limit
    # Within the rate, and not so far within that power is thrown away.
    assert 0.03 * runs < failed.any(axis=1).sum() < stats.binom.ppf(0.999, runs, 0.05)


def test_a_failing_leaf_is_named_although_the_whole_passes():
    whole, leaf = decide(Gates(True, True), (250, 200))
    assert whole.passed and not leaf.passed
    assert leaf.value == 0.75 and "where leaf 99" in leaf.message


def test_a_leaf_that_no_test_row_reached_is_left_out():
    assert decide(Gates(check_leaves=True), (0, 30), tested=(0, 300))[0].passed


def test_a_gate_that_could_never_fail_is_an_error():
    with pytest.raises(InputError, match="could never fail"):
        decide(Gates(check=True), (0, 0), tested=(1, 0))


@pytest.mark.parametrize("limit", ["max_ert", "max_mae", "max_volume"])
def test_a_limit_on_a_missing_figure_is_an_error(limit):
    with pytest.raises(InputError, match="cannot be measured"):
        Gates(**{limit: 0.5}).limits(RESULT, volume=True)


@pytest.mark.parametrize(
    ("others", "passes"),
    [
        ([-np.inf] * 5 + [5.0] * 20, True),  # so few can really be empty
        ([np.nan] * 20, True),  # the median is small whatever they are
        ([np.nan] * 30 + [5.0] * 20, False),
        ([-np.inf] * 30 + [5.0] * 20, False),
        ([-np.inf] * 60, False),
    ],
)
def test_unknown_volumes_never_help_to_pass(others, passes):
    result = replace(RESULT, median_log_volume=median_log_volume(np.array([0.0] * 40 + others)))
    passed = False
    with contextlib.suppress(InputError):
        passed = Gates(max_volume=2).limits(result, volume=True)[0].passed
    assert passed == passes


def test_a_median_volume_of_nothing_is_no_measurement():
    empty = median_log_volume(np.full(3, -np.inf), alpha=0.5)
    with pytest.raises(InputError, match="cannot be measured"):
        Gates(max_volume=1e-30).limits(replace(RESULT, median_log_volume=empty), volume=True)


def test_coverage_at_the_limit_passes_and_one_more_miss_fails():
    gates = Gates(check=True)
    most = round((1 - decide(gates, (0, 0))[0].limit) * sum(TESTED))
    assert [decide(gates, (0, most + more))[0].passed for more in (0, 1)] == [True, False]


def test_a_limit_applies_to_the_estimate_and_not_to_its_interval():
    result = replace(RESULT, ert=Estimate(0.03, (0.01, 0.05)))
    found = [Gates(max_ert=limit).limits(result, True)[0].passed for limit in (0.02, 0.03)]
    assert found == [False, True]
