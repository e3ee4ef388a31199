"""No cast changes a result unannounced."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from flow_kit import sbi_posterior
from kit import Gaussian

import cp4sbi_cli as cp

DATE = 2459000.0


@dataclass(frozen=True)
class InUnits:
    """The exact posterior of θ ~ U(0, 30) for x = offset + scale · (θ + noise)."""

    offset: float = 0.0
    scale: float = 1.0

    def simulate(self, n, seed):
        rng = np.random.default_rng(seed)
        theta = rng.uniform(0, 30, (n, 1))
        return theta, self.offset + self.scale * rng.normal(theta, 0.01)

    def sample(self, x, n, rng):
        return rng.normal((x - self.offset) / self.scale, 0.01, (n, 1))


def score(model, n, seed, **options):
    return cp.score(model.simulate(n, seed), model, score="symmetric", draws=100, **options)


def as_released(scores):
    return replace(scores, recipe=replace(scores.recipe, x_dtype="float32", x_needs_float64=False))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [InUnits(DATE), InUnits(0, 1e-50), InUnits(0, 1e45)], ids=str)
def test_an_exact_plugin_is_exact_in_any_units(model, caplog):
    scores = score(model, 200, 0)
    # Ranks are uniform: 4 standard errors.
    assert (scores.table().rank < 90).mean() == pytest.approx(0.9, abs=0.085)
    np.testing.assert_array_equal(scores.table().x, model.simulate(200, 0)[1], strict=True)
    calibrator = cp.calibrate(scores, "global")
    low, high = cp.region(calibrator, [model.offset + 12.1 * model.scale], model).get("extent")[
        0, 0
    ]
    assert 12.07 < low < 12.09 < 12.11 < high < 12.13
    assert "float32" not in caplog.text
    cp.evaluate(calibrator, test=score(model, 60, 1))
    for reused in (model.simulate(200, 0), score(model, 200, 0)):
        with pytest.raises(cp.InputError, match="200 of the 200 test rows"):
            cp.evaluate(calibrator, test=reused, posterior=model)


def test_groups_see_all_of_x():
    model = InUnits(DATE)
    calibrator = cp.calibrate(score(model, 200, 0), "gibbs", groups=[f"early=x0<{DATE + 10.1}"])
    early = (model.simulate(200, 0)[1] < DATE + 10.1).sum()
    assert calibrator.targets["joint"].rule.sizes()["early"] == early


def test_precision_parts_scores_only_where_it_made_a_difference():
    plain, dated = InUnits(), InUnits(DATE)
    assert score(plain, 30, 0).table().x.dtype == np.float32
    cp.calibrate([as_released(score(plain, 30, 0)), score(plain, 30, 1)], "global")
    cp.calibrate([score(dated, 60, 0, shard=f"{i}/2") for i in range(2)], "global")
    with pytest.raises(cp.InputError, match="x, which float32 blurs"):
        cp.calibrate([as_released(score(dated, 30, 0)), score(dated, 30, 1)], "global")


def test_a_float32_copy_of_the_calibration_rows_is_recognised():
    model = InUnits()
    calibrator = cp.calibrate(score(model, 40, 0), "global")
    copy = tuple(array.astype(np.float32) for array in model.simulate(40, 0))
    with pytest.raises(cp.InputError, match="40 of the 40 test rows"):
        cp.evaluate(calibrator, test=copy, posterior=model)


def test_a_network_names_what_its_float32_does_to_x(caplog):
    posterior, rng = sbi_posterior()[0], np.random.default_rng(0)
    theta, x = rng.uniform(-1, 1, (20, 2)), rng.normal(size=(20, 3))
    scores = cp.score((theta, x + np.array([0, 1e6, 0])), posterior, draws=10)
    assert scores.recipe.x_dtype == "float32"
    assert "x1 lie so near" in scores.origins[0].caveats[0]
    with pytest.raises(cp.InputError, match="too large for float32"):
        cp.score((theta, x * 1e40), posterior, draws=10)


def test_a_diverged_first_row_never_reaches_the_plugin():
    class Fussy(Gaussian):
        def sample(self, x, n, rng):
            assert np.abs(x).max() <= 1
            return super().sample(x, n, rng)

    data = Fussy().simulate(20, 0)
    x = np.vstack([[6e19, -3e45], data["x"][1:]])
    assert cp.score((data["theta"], x), Fussy(), draws=10).origins[0].dropped == 1


def test_a_reference_for_a_nearby_date_is_not_the_observations():
    model = InUnits(DATE)
    calibrator = cp.calibrate(score(model, 60, 0), "global")
    draws = np.random.default_rng(0).normal(20, 0.01, (1, 200, 1))
    reference = {"x": [[DATE + 20]], "reference_draws": draws}
    cp.region(calibrator, [DATE + 20], model, reference=reference)
    with pytest.raises(cp.InputError, match="no draws for the x of observation 0"):
        cp.region(calibrator, [DATE + 5], model, reference=reference)
