from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs import screening
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected


@dataclass
class Box:
    low = np.array([0.1, -5.0])
    high = np.array([0.7, 5.0])

    def contains(self, theta):
        return ((theta >= self.low) & (theta < self.high)).all(axis=1)

    def cdf(self, theta):
        return (theta - self.low) / (self.high - self.low)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(screening, "_BLOCK_VALUES", 500)


def simulate(seed=0, n=400):
    rng = np.random.default_rng(seed)
    return rng.uniform(Box.low, Box.high, (n, 2)), rng.normal(size=(n, 3))


def screen(theta, x, simulations=True, prior=Box(), columns=(0, 1), nan_padding=False):  # noqa: B008
    with open_rows({"theta": theta, "x": x}, "simulations", Expected(), ReadOptions()) as rows:
        return screening.screen(
            rows, simulations=simulations, prior=prior, columns=columns, nan_padding=nan_padding
        )


def test_good_sets_raise_no_alarm(caplog):
    for seed in range(20):
        result = screen(*simulate(seed))
        assert (len(result.kept), result.dropped, result.caveats) == (400, 0, ())
    assert not caplog.text


def test_failed_simulations_are_dropped_and_counted(caplog):
    theta, x = simulate()
    x[3, 1], x[250, 0], x[399] = np.nan, -np.inf, np.nan
    result = screen(theta, x)
    assert_array_equal(result.kept, np.delete(np.arange(400), [3, 250, 399]), strict=True)
    assert result.dropped == 3
    assert "dropped 3 of 400" in caplog.text
    padded = screen(theta, x, nan_padding=True)
    assert_array_equal(padded.kept, np.delete(np.arange(400), [250, 399]))
    with pytest.raises(InputError, match=r"row 3 \(like 2 more\) has an x that is NaN"):
        screen(theta, x, simulations=False)
    with pytest.raises(InputError, match="in every row"):
        screen(theta, x * np.nan)


def test_failures_that_depend_on_theta_are_not_a_wrong_prior(caplog):
    theta, x = simulate()
    x[theta[:, 1] > 0] = np.nan
    screen(theta, x)
    assert "prior" not in caplog.text


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "row 321 has theta1 = nan, which is not finite"),
        (-1e39, "row 321 has theta1 = -1e.39, which is too large for float32"),
        (5.001, r"row 321 has θ outside the posterior's prior: theta1 = 5.001 is not in \[-5, 5\]"),
    ],
)
def test_impossible_theta_is_named_by_row(value, message):
    theta, x = simulate()
    theta[321, 1] = value
    with pytest.raises(InputError, match=message):
        screen(theta, x)


def test_swapped_columns(caplog):
    theta, x = simulate()
    with pytest.raises(InputError, match="columns are in its order"):
        screen(theta[:, ::-1], x)
    assert screen(theta[:, ::-1], x, columns=(1, 0)).dropped == 0
    assert not caplog.text
    assert len(screen(theta[:, ::-1], x, simulations=False).kept) == 400
    assert "No region can contain it" in caplog.text


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_rounding_at_the_bounds_is_inside(dtype):
    theta, x = simulate()
    theta[:2] = Box.low, Box.high
    assert len(screen(theta.astype(dtype), x).kept) == 400


def test_unfilled_rows_are_pointed_out_before_the_prior_refuses_them(caplog):
    theta, x = simulate()
    theta[370:], x[370:] = 0, 0
    with pytest.raises(InputError, match="row 370"):
        screen(theta, x)
    assert "all zeros in the last 30 rows" in caplog.text
    caplog.clear()
    assert len(screen(theta, x, prior=None).kept) == 400
    assert "duplicates" not in caplog.text


def test_wholesale_duplicates(caplog):
    theta, x = simulate(n=50)
    screen(np.tile(theta, (40, 1)), np.tile(x, (40, 1)))
    assert "1,950 of 2,000 rows are duplicates" in caplog.text
    assert "prior" not in caplog.text


@pytest.mark.parametrize("scale", [1, 0.1])
def test_discrete_problems_repeat_and_have_zeros_by_nature(caplog, scale):
    rng = np.random.default_rng(0)
    theta = rng.integers(3, size=(400, 1))
    x = rng.poisson(0.5 * theta)
    x[-3:] = 0
    screen(theta * scale, x, prior=None, columns=[0])
    assert not caplog.text


def test_theta_from_a_narrower_prior(caplog):
    theta, x = simulate()
    (caveat,) = screen(theta * [1, 0.3], x).caveats
    assert f"the arrays: {caveat}" in caplog.text
    assert "theta1 does not follow the posterior's prior" in caplog.text


def test_a_diverged_simulation_is_dropped_like_an_infinite_one(caplog):
    theta, x = simulate()
    x[7], x[9, 0] = [6e19, -3e45, 1], np.inf
    assert_array_equal(screen(theta, x).kept, np.delete(np.arange(400), [7, 9]))
    assert "dropped 2 of 400" in caplog.text
    assert "diverged" in caplog.text
    with pytest.raises(InputError, match=r"row 0 \(like .* too large for float32.*Rescale x"):
        screen(theta, 1e41 * simulate()[1])


def test_unfilled_rows_in_the_middle():
    theta, x = simulate()
    theta[100:103], x[100:103] = 0, 0
    (caveat,) = screen(theta, x, prior=None).caveats
    assert "all zeros in 3 of the simulations (the first is row 100)" in caveat
    theta, x = simulate()
    x[200:220] = 0
    assert "all zeros in 20 of the simulations" in screen(theta, x).caveats[0]
