"""What a user reads off the page holds, where rounding, ties and units could spoil it."""

import re
import xml.etree.ElementTree as xml
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import Gaussian
from marginal_kit import Problem, fit, marginals

import cp4sbi_cli as cp
from cp4sbi_cli.parameters.observed import Observed
from cp4sbi_cli.reports.measurement import Measurement

ONE = cp.Execution(workers=1)
PLANE, X = Gaussian(width=0.5), [[0.1, -0.3], [0.2, 0.1]]
DECADES = st.floats(-4, 2).map(lambda power: 10**power)


@pytest.fixture(scope="module")
def scores():
    return cp.score(PLANE.simulate(60, 1), PLANE, draws=60, marginals=True, execution=ONE)


@pytest.fixture(scope="module")
def calibrator(scores):
    return cp.calibrate(scores, "global")


def levels_in(figure):
    text = " ".join(xml.fromstring(figure.to_bytes("svg")).itertext())
    return set(re.findall(r"calibrated, (\d+)%", text))


@given(st.floats(-50, 50), DECADES, DECADES, DECADES, st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_printed_interval_holds_the_exact_one_and_little_more(median, down, up, noise, unit):
    values = unit * np.array([median, median - down, median + up, noise])
    parts = re.fullmatch(r"(\S+) \((\S+), (\S+)\)(e\S+)?", str(Measurement(*values))).groups("")
    middle, above, below = (Decimal(part + parts[3]) for part in parts[:3])
    low, high = float(middle + below) / unit, float(middle + above) / unit
    assert -1e-3 * down <= median - down - low <= down / 2
    assert -1e-3 * up <= high - median - up <= up / 2


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((0.66, 0.012, 48.7, 3.0), "0.7 (+48, -0.7)"),
        ((-0.25, -0.5, 0.0, 0.08), "-0.25 (+0.25, -0.25)"),
        ((0.05, 0.02, float(np.float32(0.1)), 0.01), "0.05 (+0.05, -0.03)"),
        ((float(np.float32(0.1)),) * 3 + (0.0,), "0.1"),
        ((2459000.5123,) * 3 + (0.0,), "2459000.5123"),
    ],
)
def test_skews_lattices_bounds_and_constants_keep_the_digits_that_they_need(values, text):
    assert str(Measurement(*values)) == text


def test_a_fixed_parameter_keeps_its_value():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    rows = marginals(np.full((400, 1), 0.3), np.full((400, 50, 1), 0.3), x)
    rule = fit(rows)
    assert (rule.intervals(rows, 0.1) == 0.3).all()
    seen = Observed(rule, rows.take([0]), np.full((50, 1), 0.3))
    assert (seen.calibrated(np.full((500, 1), 0.3), rng) == 0.3).all()
    assert np.isfinite(seen.densities()[1]).all()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("stuck", [0.3, 0.98])
def test_draws_that_all_tie_give_ordered_ends_in_the_parameters_units(unit, stuck):
    def rows(unit):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(400, 1))
        tied = rng.random((400, 1)) < stuck
        draws = x[:, None] + 0.3 * rng.normal(size=(400, 50, 1)) * ~tied[:, None]
        theta = x + rng.normal(size=x.shape) * (rng.random(x.shape) > stuck)
        return marginals(unit * theta, unit * draws, x)

    plain, scaled = (fit(rows(u)).intervals(rows(u), 0.1) / u for u in (1.0, unit))
    assert (scaled[..., 0] <= scaled[..., 1]).all()
    assert np.diff(scaled).mean() == pytest.approx(np.diff(plain).mean(), rel=0.2, abs=0.01)


def test_a_heavy_tail_leaves_the_peak_of_a_density_resolved():
    rng = np.random.default_rng(0)
    draws = rng.standard_cauchy((60, 1000, 1))
    rows = marginals(rng.standard_cauchy((60, 1)), draws, np.zeros((60, 1)))
    _, _, raw = Observed(fit(rows), rows.take([0]), draws[0]).densities()
    assert raw.max() == pytest.approx(1 / np.pi, rel=0.25)


def test_a_corner_plot_nests_68_and_95_unless_levels_are_asked_for(calibrator, tmp_path):
    options = {"marginals": True, "execution": ONE}
    regions = cp.region(calibrator, X, PLANE, output=tmp_path / "regions.h5", **options)
    assert regions.settings.alphas == (0.1,)
    assert levels_in(regions.plot()) == {"68", "95"}
    assert levels_in(regions.plot(1)) == levels_in(regions.plot(corner=False)) == {"90"}
    assert levels_in(cp.region(calibrator, X[:1], PLANE, alpha=0.1, **options).plot()) == {"90"}


def test_a_corner_plot_keeps_its_level_where_the_rows_support_no_95():
    few = cp.score(PLANE.simulate(30, 1), PLANE, draws=60, marginals=True, execution=ONE)
    regions = cp.region(cp.calibrate(few, "global"), X[:1], PLANE, marginals=True, volume=False)
    assert levels_in(regions.plot()) == {"90"}


def test_numbers_may_come_as_a_notebook_has_them(calibrator, tmp_path):
    options = {"alpha": np.float32(0.2), "calibrated_draws": 1e2, "samples": np.int64(5)}
    options |= {"simultaneous": np.True_, "volume": False, "output": tmp_path / "regions.h5"}
    regions = cp.region(calibrator, X[:1], PLANE, **options)
    assert regions.get("parameters/draws", alpha=0.2).shape == (1, 100, 2)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"alpha": "wide"}, {"samples": 2.5}, {"calibrated_draws": True}, {"grid": "9"}),
        *({"table": True}, {"export_draws": True}, {"targets": 7}, {"labels": {"theta0": 1}}),
    ],
)
def test_an_argument_of_the_wrong_type_is_an_input_error(calibrator, wrong):
    with pytest.raises(cp.InputError):
        cp.region(calibrator, X, PLANE, **wrong)


def test_a_volume_too_small_for_a_float_is_not_printed_as_zero():
    unit, rows = 1e-120, Gaussian(dim=3).with_draws(40, 60, 1, log_prob=False)
    volumes = []
    for scale in (1, unit):
        scaled = rows | {key: scale * rows[key] for key in ("theta", "draws")}
        made = cp.calibrate(cp.score(scaled, score="symmetric", draws=30, execution=ONE), "global")
        regions = cp.region(made, {key: scaled[key][:1] for key in ("x", "draws")})
        volumes.append(Decimal(str(regions).split("─\n")[-1].split()[0]))
    assert float(volumes[1] / Decimal(unit) ** 3) == pytest.approx(float(volumes[0]), rel=0.01)


def test_the_priors_whole_range_is_not_dressed_as_a_measurement(tmp_path):
    stored = PLANE.with_draws(25, 60, 1)
    few = cp.calibrate(cp.score(stored, bounds=":,-2:2", draws=60, execution=ONE), "global")
    regions = cp.region(few, PLANE.with_draws(1, 60, 2), alpha=[0.1, 0.05], volume=False)
    regions.export(table=tmp_path / "table.md")
    for text in (" ".join(str(regions).split()), (tmp_path / "table.md").read_text()):
        assert "[-2, 2]" in text and "At 95% the calibration rows are too few" in text


def test_the_error_of_simultaneous_ends_is_their_scatter_over_calibration_sets():
    problem = Problem(k=6, p=6, width=0.5, draws=100)
    row, rules = problem.rows(1, 99), [fit(problem.rows(300, seed)) for seed in range(8)]
    ends = [rule.intervals(row, 0.1, True) for rule in rules]
    claimed = np.mean([rule.errors(row, 0.1, True) for rule in rules])
    assert claimed == pytest.approx(np.std(ends, axis=0, ddof=1).mean(), rel=0.35)


def test_marginal_regions_do_not_borrow_the_guarantee_of_the_intervals(scores):
    regions = cp.region(cp.calibrate(scores, "self"), X[:1], PLANE, execution=ONE)
    listing = str(regions).partition("along each parameter")[2].partition("Guarantee")[0]
    assert listing.startswith(" (guarantee: none)") and "calibrated" not in listing
    assert b"panel is calibrated" not in regions.plot(corner=True).to_bytes("svg")


def test_too_few_rows_get_advice_that_can_help(scores, caplog):
    cp.calibrate(scores, "global", 0.02)
    assert "too few for α = 0.02" in caplog.text and "to calibrate" not in caplog.text
