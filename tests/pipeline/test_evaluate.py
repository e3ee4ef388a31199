import math
from dataclasses import replace

import numpy as np
import pytest
from kit import Gaussian
from scipy import stats

from cp4sbi_cli import Execution, InputError, calibrate, evaluate, score
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.posteriors.plugin import PluginPosterior
from cp4sbi_cli.posteriors.prior import BoxPrior

ONE = Execution(workers=1)
EXACT, NARROW, TILTED = Gaussian(), Gaussian(width=0.6), Gaussian(tilt=0.7)


def scored(model, n, seed, **options):
    return score(model.simulate(n, seed), model, **{"draws": 200, **options}, execution=ONE)


def run(*args, **options):
    return evaluate(*args, **{"quick": True, **options}, execution=ONE)


class Counting:
    """The narrow posterior, counting the rows that it draws for."""

    def __init__(self):
        self.log_prob, self.calls = NARROW.log_prob, 0

    def sample(self, x, n, rng):
        self.calls += n >= 50
        return NARROW.sample(x, n, rng)


@pytest.fixture(scope="module")
def narrow():
    return scored(NARROW, 1000, 0)


@pytest.fixture(scope="module")
def narrow_test():
    return scored(NARROW, 1500, 1)


def test_every_figure_matches_its_closed_form(narrow):
    calibrator = calibrate(narrow, "global")
    reference = NARROW.reference(30, 2000, 2)
    test = NARROW.simulate(1500, 1)
    (result,) = run(calibrator, test, NARROW, reference=reference, quick=False).results
    cutoff = calibrator.targets["joint"].rule.leaves(0.1)[0].cutoff
    squared_radius = 2 * 0.06**2 * (cutoff - math.log(2 * math.pi * 0.06**2))
    truth = stats.chi2.cdf(squared_radius / 0.1**2, 2)
    raw = stats.chi2.cdf(0.6**2 * stats.chi2.ppf(0.9, 2), 2)
    assert result.coverage.interval[0] < truth < result.coverage.interval[1]
    assert result.raw_coverage.interval[0] < raw < result.raw_coverage.interval[1]
    assert result.conditional_coverage.mean() == pytest.approx(truth, abs=4 * 0.3 / 60_000**0.5)
    assert result.conditional_mae.value == np.abs(result.conditional_coverage - 0.9).mean()
    assert result.raw_conditional_mae.value == pytest.approx(0.9 - raw, abs=0.03)
    assert result.median_volume.value == pytest.approx(math.pi * squared_radius, rel=0.03)
    raw_volume = math.pi * 0.06**2 * stats.chi2.ppf(0.9, 2)
    assert result.raw_median_volume.value == pytest.approx(raw_volume, rel=0.05)
    for point in result.curve:
        noise = math.sqrt(point.alpha * (1 - point.alpha) * (1 / 1000 + 1 / 1500))
        assert point.coverage.value == pytest.approx(1 - point.alpha, abs=4 * noise)
        expected = 1 - point.alpha**0.36
        assert point.raw_coverage.value == pytest.approx(expected, abs=0.05)


def test_a_local_failure_is_found_and_an_exact_posterior_is_left_in_peace():
    found = {}
    for model in (TILTED, EXACT):
        calibrator = calibrate(scored(model, 1000, 0), "cdf")
        test, reference = scored(model, 2000, 1), model.reference(100, 500, 2)
        options = {"quick": False, "volume_rows": 0, "check": True, "max_ert": 0.04}
        found[model] = run(calibrator, test, model, reference=reference, **options)
    assert [gate.gate for gate in found[TILTED].failures] == ["ert"]
    (tilted,), (exact,) = found[TILTED].results, found[EXACT].results
    assert tilted.ert.value == pytest.approx(tilted.conditional_mae.value, abs=0.03)
    assert tilted.worst_slab.rule.startswith("x0 ≤") and tilted.worst_slab.coverage.value < 0.75
    assert found[EXACT].passed and exact.ert.interval[0] < 0
    assert exact.worst_slab.coverage.interval[1] > 0.9


@pytest.mark.parametrize("method", sorted(METHODS.keys() - {"hdr"}))
def test_check_passes_every_conformal_method_and_fails_the_raw_posterior(
    narrow, narrow_test, method
):
    found = run(calibrate(narrow, method), narrow_test, check=True, check_leaves=True)
    assert found.passed == (method != "self")
    assert sum(leaf.n_test for leaf in found.results[0].leaves) == 1500


def test_check_fails_when_the_simulator_has_drifted(narrow):
    drifted = NARROW.simulate(800, 3)
    drifted["theta"] += 0.08
    found = run(calibrate(narrow, "cdf"), drifted, NARROW, check=True)
    assert [gate.gate for gate in found.failures] == ["coverage", "intervals", "intervals"]


def test_leaves_are_counted_as_their_own_rows_are_covered():
    model = Gaussian(slope=1.0)
    calibrator = calibrate(scored(model, 600, 0), "locart", min_leaf=150)
    test, rule = scored(model, 600, 1), calibrator.targets["joint"].rule
    rows, leaves = test.table(), run(calibrator, test).results[0].leaves
    assert len(leaves) > 1
    for j, (found, leaf) in enumerate(zip(leaves, rule.leaves(0.1), strict=True)):
        own = rows.score[rule.leaf_of(rows) == j]
        assert (found.rule, found.n_calibration, found.n_test) == (leaf.rule, leaf.size, len(own))
        assert found.coverage.value == (own <= leaf.cutoff).mean()


def test_results_keep_the_order_given_and_alike_calibrators_share_their_draws():
    model, data = Counting(), NARROW.simulate(60, 0)
    hpd = score(data, model, draws=50, execution=ONE)
    ellipse = score(data, model, draws=50, score="symmetric", execution=ONE)
    calibrators = [calibrate(hpd, "cdf"), calibrate(ellipse, "global"), calibrate(hpd, "global")]
    test, model.calls = NARROW.simulate(40, 1), 0
    results = run(calibrators, test, model, alpha=[0.3, 0.1]).results
    assert model.calls == 2 * 40
    assert [(r.method, r.score) for r in results[::2]] == [
        *(("cdf", "hpd"), ("global", "symmetric"), ("global", "hpd"))
    ]
    assert [r.alpha for r in results] == [0.3, 0.1] * 3
    assert results[2] == run(calibrate(ellipse, "global", 0.3), test, model).results[0]
    own = [score(test, model, draws=50, score=name, execution=ONE) for name in ("symmetric", "hpd")]
    assert run(calibrators, own, alpha=[0.3, 0.1]).results == results


def test_marginals_and_transforms_see_the_reference_through_their_own_columns():
    options = {"score": "symmetric", "params": [1], "transforms": ["s=theta0+theta1"]}
    calibrator = calibrate(scored(NARROW, 1000, 0, marginals=True, **options), "global")
    reference = NARROW.reference(20, 500, 2)
    found = run(calibrator, None, NARROW, reference=reference, quick=False, max_volume=0.2)
    assert [r.target for r in found.results] == list(calibrator.targets)
    assert all(r.conditional_mae.value < 0.05 and r.coverage is None for r in found.results)
    (width,) = (r.median_volume.value for r in found.results if r.target == "s")
    assert width == pytest.approx(2 * 1.645 * 0.1 * math.sqrt(2), rel=0.1)
    assert [len(r.gates) for r in found.results] == [1, 0, 0, 0] and found.passed
    only = run(calibrator, None, NARROW, reference=reference, targets="s").results
    assert [r.target for r in only] == ["s"]


def test_stored_draws_need_no_posterior():
    calibrator = calibrate(score(EXACT.with_draws(300, 200, 0), execution=ONE), "global")
    (result,) = run(calibrator, EXACT.with_draws(90, 200, 1), quick=False).results
    assert result.n_test == 90 and result.ert is None
    assert result.median_volume.value == pytest.approx(math.pi * 0.01 * 4.605, rel=0.2)


def test_flagged_rows_count_as_covered_and_failed_ones_are_dropped(caplog):
    class Leaky(PluginPosterior):
        """No mass inside the prior where x₀ > 0.5."""

        def given(self, x):
            return super().given(x + 100 * (x[0] > 0.5))

    model = Leaky(EXACT)
    ends = np.array([[-2.0, 2.0]] * 2)
    prior = BoxPrior(*ends.T, np.zeros((2, 2), bool), ("unknown",) * 2, ends)
    model.info = replace(model.info, dim=2, prior=prior)
    scores = score(EXACT.simulate(100, 0), model, draws=20, execution=ONE)
    test = EXACT.simulate(81, 1)
    test["x"][0] = np.nan
    (result,) = run(calibrate(scores, "global", 0.5), test, model, check=True).results
    flagged, (leaf,) = int((test["x"][:, 0] > 0.5).sum()), result.leaves
    assert (result.n_test, result.n_flagged, result.n_dropped) == (80, flagged, 1)
    assert leaf.n_test == 80 - flagged
    assert 80 * result.coverage.value == pytest.approx(flagged + leaf.n_test * leaf.coverage.value)
    assert "count as covered" in caplog.text


def test_calibration_rows_are_refused_before_any_draw():
    model, data = Counting(), NARROW.simulate(60, 0)
    scores = score(data, model, draws=50, execution=ONE)
    fresh, model.calls = NARROW.simulate(30, 1), 0
    mixed = {name: np.concatenate([fresh[name], data[name][:7]]) for name in data}
    with pytest.raises(InputError, match="7 of the 37 test rows"):
        run(calibrate(scores, "cdf"), mixed, model)
    assert model.calls == 0
    with pytest.raises(InputError, match="60 of the 60 test rows"):
        run(calibrate(scores, "cdf"), scores)


def test_a_curve_leaves_out_levels_that_the_rows_cannot_support(narrow_test):
    curve = run(calibrate(scored(NARROW, 50, 0), "global"), narrow_test).results[0].curve
    assert [point.alpha for point in curve if point.coverage is None] == [0.01]


def test_a_caveat_of_the_test_rows_is_shown(narrow):
    theta = NARROW.simulate(20, 3)["theta"].repeat(6, axis=0)
    rows = theta, theta + np.random.default_rng(0).normal(0, 0.1, theta.shape)
    shards = [score(rows, NARROW, draws=200, shard=f"{i}/2", execution=ONE) for i in range(2)]
    for test in ((rows, NARROW), (shards,)):
        (note,) = run(calibrate(narrow, "global"), *test).notes
        assert note.startswith("Caveat of the test rows") and "only 20 different θ" in note


def test_simultaneous_intervals_that_cannot_be_tested_are_refused():
    calibrator = calibrate(scored(EXACT, 30, 0, marginals=True), "global")
    with pytest.raises(InputError, match="--simultaneous needs"):
        run(calibrator, EXACT.simulate(30, 1), EXACT, targets="theta0", simultaneous=True)
