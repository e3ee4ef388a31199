"""What was never filled is told from what a posterior really repeats, and nothing else is lost."""

import numpy as np
import pytest
from input_kit import THETA, X, read

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected
from cp4sbi_cli.inputs.screening import screen

PLACES = np.arange(400)
HOLES = {
    "start": PLACES < 80,
    "middle": (PLACES > 50) & (PLACES < 70),
    "end": PLACES > 300,
    "a dead walker": PLACES % 8 == 3,
    "two dead walkers": np.isin(PLACES % 8, (1, 4)),
    "four chains that stopped early": PLACES % 100 >= 90,
}


def dropped(draws):
    theta = np.random.default_rng(0).normal(size=draws[:, 0].shape)
    source = {"theta": theta, "x": theta, "draws": draws}
    with open_rows(source, "simulations", Expected(draws=True), ReadOptions()) as rows:
        kept = screen(rows, simulations=True, prior=None, columns=None, nan_padding=False).kept
    return np.setdiff1d(np.arange(len(draws)), kept).tolist()


def normal(dim):
    return np.random.default_rng(1).normal(size=(30, len(PLACES), dim))


@pytest.mark.parametrize("hole", HOLES)
@pytest.mark.parametrize(("dim", "fill"), [(1, 0), (1, -999), (1, 9.96921e36), (3, 0)])
def test_a_hole_is_found_wherever_it_lies(hole, dim, fill):
    draws = normal(dim)
    draws[7, HOLES[hole]] = fill
    assert dropped(draws) == [7]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("bound", [0.0, 0.37])
def test_a_posterior_may_be_sure_of_a_clipped_bound(dim, bound):
    draws = (normal(dim) + np.linspace(-8, 3, 30)[:, None, None]).clip(bound, None)
    assert (draws[0] == bound).all()
    assert dropped(draws) == []


def test_a_slow_chain_may_start_from_zero():
    draws = normal(2)[:, :40].repeat(10, axis=1)
    draws[:, :20] = 0
    assert dropped(draws) == []


@pytest.mark.parametrize("name", ["wgt", "weights_norm", "importance_ratio", "log_iw"])
def test_weights_under_other_names_are_not_passed_over(name):
    source = {"x": X[:1], "draws": normal(2)[:1], name: 1.0 + PLACES[None]}
    with pytest.raises(InputError, match=f"weighted by {name}"):
        read(source, "observations", Expected(draws=True))


def test_an_empty_line_in_a_single_column_is_named(tmp_path, caplog):
    (path := tmp_path / "x.csv").write_text("x\n1\n\n2\n3\n\n")
    assert read(path, "observations", Expected(dim=1, x_shape=(1,)))[0].n == 3
    assert "not using line 3, " in caplog.text


@pytest.mark.parametrize("offset", [-(2**60), np.longdouble(2**60)])
def test_digits_that_float64_drops_are_named(offset, caplog):
    read({"theta": THETA, "x": (64 * X).astype(np.int64) + offset})
    assert "whose last digits no float64 holds" in caplog.text
