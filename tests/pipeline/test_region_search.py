"""What a user sees of regions that are hard to find."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from kit import Gaussian

import cp4sbi_cli as cp
from cp4sbi_cli.errors import log

ONE = {"execution": cp.Execution(workers=1)}


@pytest.fixture
def said(monkeypatch):
    lines = []
    monkeypatch.setattr(log, "warning", lambda text, *values: lines.append(text % values))
    return lines


@dataclass(frozen=True)
class Collapsed:
    """Half the θ lie 500 sd from x, where this posterior has a spike of almost no mass."""

    def simulate(self, n, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(n, 2))
        return {
            "x": x,
            "theta": x + rng.normal(size=x.shape) + [500, 0] * (np.arange(n) % 2)[:, None],
        }

    def sample(self, x, n, rng):
        return x + rng.normal(size=(n, 2))

    def log_prob(self, theta, x):
        near, far = (np.square(theta - x - [shift, 0]).sum(axis=1) for shift in (0, 500))
        return np.maximum(-0.5 * near, np.where(far < 25, -12 - 0.5 * far, -np.inf)) - 1.838


@pytest.fixture(scope="module")
def calibrator(tmp_path_factory):
    path = tmp_path_factory.mktemp("search") / "calibrator.h5"
    scores = cp.score(Collapsed().simulate(200, 0), Collapsed(), draws=200, **ONE)
    cp.calibrate(scores, "global", output=path)
    return cp.Calibrator.load(path)


def area(cutoff):
    return 2 * np.pi * (2 * (cutoff - 1.838) - 12)


def test_regions_and_evaluations_look_where_calibration_rows_fell(calibrator):
    regions = cp.region(calibrator, {"x": [[0.0, 0.0]]}, Collapsed(), grid=0)
    truth = area(regions.get("cutoff")[0])
    assert regions.get("extent")[0, 0, 1] > 500 and not regions.get("search_missed")[0]
    assert regions.get("volume")[0] == pytest.approx(truth, rel=0.02)
    test = {name: values[::2] for name, values in Collapsed().simulate(40, 1).items()}
    found = cp.evaluate(calibrator, test, Collapsed(), volume_rows=3, **ONE)
    assert found.results[0].median_volume.value == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("given", ["theta", "contains"])
def test_a_point_inside_is_within_the_ranges(given, calibrator, said):
    blind, far = replace(calibrator, sightings={}), {"theta": [[500.0, 0.0]]}
    rows, points = (far, None) if given == "theta" else ({}, far)
    regions = cp.region(blind, {"x": [[0.0, 0.0]]} | rows, Collapsed(), grid=0, contains=points)
    assert regions.get("extent")[0, 0, 1] > 501 and regions.get("search_missed")[0]
    assert regions.get("volume")[0] == pytest.approx(area(regions.get("cutoff")[0]), rel=0.02)
    assert any("had missed" in line for line in said)


def test_stored_log_densities_give_no_short_ranges(said):
    narrow = Gaussian(width=0.4)
    calibrator = cp.calibrate(cp.score(narrow.with_draws(100, 200, 0), draws=200, **ONE), "global")
    regions = cp.region(calibrator, narrow.with_draws(3, 200, 1))
    assert regions.get("extent_unknown").all() and np.isnan(regions.get("extent")).all()
    assert any("unknown" in line for line in said) and not any("empty" in line for line in said)


def test_kde_is_adaptive_unless_scotts_rule_is_asked_for():
    rows = Gaussian().simulate(3, 0)
    made = [cp.score(rows, Gaussian(), score=name, **ONE) for name in ("kde", "kde-scott")]
    assert [scores.recipe.bandwidth for scores in made] == ["adaptive", "scott"]
    assert {scores.recipe.targets[0].score for scores in made} == {"kde"}
    assert (made[0].table().score != made[1].table().score).all()
