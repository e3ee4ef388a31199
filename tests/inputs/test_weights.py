import numpy as np
import pytest
from input_kit import DRAWS, LOG_PROB, STORED, THETA, X, read, records
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected

PLAIN = {"theta": THETA, "x": X, "draws": DRAWS}
WEIGHTS = np.exp(LOG_PROB)


@pytest.mark.parametrize(
    "extra",
    [
        {"weights": WEIGHTS},
        {"w": WEIGHTS.T},
        {"draws_log_weights": LOG_PROB},
        {"importance_logw": LOG_PROB},
        {"sample_wt": WEIGHTS},
        {"weights": WEIGHTS[0]},
        {"weights": np.r_[np.ones((11, 7)), WEIGHTS[:1]]},
        {"draws": records(["a", "b", "weight"], np.dstack([DRAWS, WEIGHTS]))},
    ],
)
def test_weighted_draws_are_refused_unless_told(extra):
    with pytest.raises(InputError, match="--weights"):
        read(PLAIN | extra, expected=STORED)
    assert_array_equal(read(PLAIN | extra, expected=STORED, weights="ignore")[1].draws, DRAWS)


def test_equal_weights_and_a_parameter_named_weight_change_nothing():
    assert_array_equal(read(PLAIN | {"weights": np.ones((12, 7))}, expected=STORED)[1].draws, DRAWS)
    named = {"names": ["height", "weight"], "draws": records(["height", "weight"], DRAWS)}
    assert_array_equal(read(PLAIN | named, expected=STORED)[1].draws, DRAWS)


@pytest.mark.parametrize("name", ["weights", "log_weights", "smc_lnweights"])
def test_resampling_repeats_each_draw_in_proportion(name):
    size = 500
    weights = np.random.default_rng(0).exponential(size=(2, size))
    index = np.tile(np.arange(size), (2, 1))
    source = {"x": X[:2], "draws": index, "draws_log_prob": -index}
    source[name] = weights if name == "weights" else np.log(weights) - 900
    expected = Expected(1, (3,), draws=True)
    _, block = read(source, "observations", expected, weights="resample")
    for draws, row in zip(block.draws[..., 0].astype(int), weights, strict=True):
        assert np.abs(np.bincount(draws, minlength=size) - size * row / row.sum()).max() < 1
        assert len(np.intersect1d(draws[:250], draws[250:])) <= 1
    assert_array_equal(block.draws_log_prob, -block.draws[..., 0])
    second = {key: value[1:] for key, value in source.items()}
    _, alone = read(second, "observations", expected, weights="resample")
    assert_array_equal(alone.draws, block.draws[1:])


def test_negative_weights_are_refused():
    with pytest.raises(InputError, match=r"negative.*row 0"):
        read(PLAIN | {"weights": LOG_PROB}, expected=STORED, weights="resample")


@pytest.mark.parametrize("name", ["log10_weight", "neg_log_weights", "minuslogweight"])
def test_other_logarithms_are_not_taken_for_natural_ones(name):
    with pytest.raises(InputError, match="natural logarithms"):
        read(PLAIN | {name: -LOG_PROB}, expected=STORED, weights="resample")


def test_weighted_simulations_get_a_warning(caplog):
    read({"theta": THETA, "x": X, "weights": WEIGHTS[:, 0]})
    assert "one weight per simulation" in caplog.text
