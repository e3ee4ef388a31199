import logging
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_kit import DRAWS, LOG_PROB, STORED, THETA, X, assert_usual, read, write_h5
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected

IMAGES = np.arange(12 * 4 * 5.0).reshape(12, 4, 5)


@pytest.mark.parametrize("expected", [Expected(2, (3,)), Expected()])
@pytest.mark.parametrize(("theta", "x"), [(THETA.T, X.T), (THETA.T, X), (THETA, X.T)])
def test_reversed_axes_are_resolved_and_announced(tmp_path, caplog, expected, theta, x):
    caplog.set_level(logging.INFO, "cp4sbi")
    assert_usual(write_h5(tmp_path / "sims.h5", {"theta": theta, "x": x}), expected)
    assert "reading its last axis as the 12 rows" in caplog.text


@pytest.mark.parametrize("dim", [1, 2])
def test_reversed_arrays_of_one_shape_are_not_a_few_long_rows(tmp_path, dim):
    theta = np.tile(THETA[:, :dim], (5, 1))
    path = write_h5(tmp_path / "sims.h5", {"theta": theta.T, "x": theta.T})
    assert_array_equal(read(path, expected=Expected())[1].theta, theta)


@pytest.mark.parametrize("n", [1, 2])
def test_fewer_rows_than_parameters_follow_the_documented_layout(tmp_path, n):
    path = write_h5(tmp_path / "sims.h5", {"theta": X[:n], "x": X[:n]})
    assert_array_equal(read(path, expected=Expected())[1].theta, X[:n])


@pytest.mark.parametrize("expected", [Expected(2, (2,)), Expected(), Expected(2)])
def test_unequal_lengths_are_not_explained_away_by_reversing(expected):
    with pytest.raises(InputError, match="/theta has 12 rows but /x has 11"):
        read({"theta": THETA, "x": X[1:, :2]}, expected=expected)


def test_many_parameters_are_not_taken_for_rows(tmp_path):
    wide = np.ones((30, 120))
    path = write_h5(tmp_path / "sims.h5", {"theta": wide, "x": wide})
    assert read(path, expected=Expected())[0].n == 30
    assert read({"theta": wide[:3], "x": wide[:3]}, expected=Expected())[0].n == 3


def test_square_simulations_need_the_option(tmp_path):
    path = write_h5(tmp_path / "sims.h5", {"theta": THETA[:2], "x": X[:2, :2]})
    expected = Expected(2, (2,))
    with pytest.raises(InputError, match=r"more than one way.*--axes"):
        read(path, expected=expected)
    assert_array_equal(read(path, expected=expected, axes="rows-first")[1].theta, THETA[:2])
    assert_array_equal(read(path, expected=expected, axes="reversed")[1].x, X[:2, :2].T)


def test_square_observations_follow_the_documented_layout_and_say_so(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cp4sbi")
    path = write_h5(tmp_path / "obs.h5", {"x": X[:3]})
    assert_array_equal(read(path, "observations")[1].x, X[:3])
    assert "--axes reversed" in caplog.text
    assert_array_equal(read(path, "observations", axes="reversed")[1].x, X[:3].T)


def test_a_square_x_beside_a_plain_theta_is_not_in_doubt(tmp_path):
    x = IMAGES.reshape(12, 20)[:, :12]
    path = write_h5(tmp_path / "sims.h5", {"theta": THETA, "x": x})
    assert_array_equal(read(path, expected=Expected(2, (12,)))[1].x, x)


@pytest.mark.parametrize("stored", [IMAGES, IMAGES.T, np.moveaxis(IMAGES, 0, -1), IMAGES[:, None]])
def test_images_come_back_in_the_posteriors_shape(stored):
    _, block = read({"theta": THETA, "x": stored}, expected=Expected(2, (4, 5)))
    assert_array_equal(block.x, IMAGES)


def test_square_images_with_rows_last_need_the_option():
    images, expected = IMAGES[:, :, :4], Expected(2, (4, 4))
    source = {"theta": THETA.T, "x": images.T}
    with pytest.raises(InputError, match="--axes"):
        read(source, expected=expected)
    assert_array_equal(read(source, expected=expected, axes="reversed")[1].x, images)
    assert_array_equal(read(source, expected=expected, axes="rows-last")[1].x, images.mT)


@pytest.mark.parametrize("x", [IMAGES.mT, IMAGES.reshape(12, 20), X])
def test_x_is_never_reshaped_to_fit(x):
    with pytest.raises(InputError, match=r"one x should be of shape \(4, 5\)"):
        read({"theta": THETA, "x": x}, expected=Expected(2, (4, 5)))


@pytest.mark.parametrize(
    ("expected", "shape"),
    [(Expected(), (12,)), (Expected(), (12, 1)), *((Expected(1, (1,)), s) for s in [12, (1, 12)])],
)
def test_one_parameter_and_one_number(expected, shape):
    source = {"theta": THETA[:, 0].reshape(shape), "x": X[:, 0].reshape(shape)}
    _, block = read(source, expected=expected)
    assert_array_equal(block.theta, THETA[:, :1])
    assert_array_equal(block.x, X[:, :1])


@pytest.mark.parametrize("x", [X[0], IMAGES[0], X[0, 0]])
def test_one_observation_needs_no_batch_axis(x):
    expected = Expected(2, x.shape or (1,), draws=True)
    source = {"x": x, "theta": THETA[0], "draws": DRAWS[0], "draws_log_prob": LOG_PROB[0]}
    _, block = read(source | {"theta_log_prob": -1.0}, "observations", expected)
    assert_array_equal(block.x, np.atleast_1d(x)[None])
    assert_array_equal(block.theta, THETA[:1])
    assert_array_equal(block.draws, DRAWS[:1])
    assert_array_equal(block.draws_log_prob, LOG_PROB[:1])
    assert_array_equal(block.theta_log_prob, [-1.0])


def test_a_wider_theta_is_kept_and_a_narrower_one_refused():
    assert read({"theta": X, "x": X})[0].dim == 3
    with pytest.raises(InputError, match=r"θ should have shape \(rows, 2\)"):
        read({"theta": THETA[:, :1], "x": X})


@pytest.mark.parametrize("order", [*permutations(range(3))])
def test_draws_in_every_axis_order(tmp_path, order):
    log_prob = LOG_PROB if order.index(0) < order.index(1) else LOG_PROB.T
    arrays = {"theta": THETA, "x": X, "draws": DRAWS.transpose(order), "draws_log_prob": log_prob}
    _, block = read(write_h5(tmp_path / "sims.h5", arrays), expected=STORED)
    assert_array_equal(block.draws, DRAWS)
    assert_array_equal(block.draws_log_prob, LOG_PROB)


def test_as_many_draws_as_rows():
    rng = np.random.default_rng(1)
    theta = rng.normal(size=(40, 2))
    draws, log_prob = theta[:, None] + rng.normal(size=(40, 40, 2)), rng.normal(size=(40, 40))
    plain = {"theta": theta, "x": theta, "draws": draws}
    assert_array_equal(read(plain, expected=STORED)[1].draws, draws)
    from_sbi = plain | {"draws": draws.swapaxes(0, 1), "draws_log_prob": log_prob.T}
    for source in (from_sbi, plain | {"draws": draws - theta[:, None]}):
        with pytest.raises(InputError, match="--draws-axes NSD or --draws-axes SND"):
            read(source, expected=STORED)
    _, block = read(from_sbi, expected=STORED, draws_axes="SND")
    assert_array_equal(block.draws, draws)
    assert_array_equal(block.draws_log_prob, log_prob)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"draws": DRAWS[1:]}, r"not draws for 12 rows"),
        ({"draws": np.ones((12, 7, 3))}, r"should be \(12, draws, 2\)"),
        ({"draws": DRAWS, "draws_log_prob": LOG_PROB[:, 1:]}, "one log-density per draw"),
        ({"draws": DRAWS, "theta_log_prob": LOG_PROB}, "one log-density per row"),
    ],
)
def test_draws_that_do_not_fit(extra, message):
    with pytest.raises(InputError, match=message):
        read({"theta": THETA, "x": X} | extra, expected=STORED)


@settings(max_examples=150)
@given(
    n=st.integers(1, 5),
    size=st.integers(2, 5),
    dim=st.integers(1, 4),
    x_shape=st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple),
    mirrored=st.booleans(),
    order=st.permutations("NSD").map("".join),
)
def test_the_options_settle_every_shape(n, size, dim, x_shape, mirrored, order):
    rng = np.random.default_rng(0)
    theta, x, draws = (rng.integers(999, size=s) for s in ((n, dim), (n, *x_shape), (n, size, dim)))
    source = {"theta": theta.T, "x": x.T} if mirrored else {"theta": theta, "x": x}
    source["draws"] = draws.transpose(["NSD".index(letter) for letter in order])
    expected = Expected(dim, x_shape, draws=True)
    axes = "reversed" if mirrored else "rows-first"
    blocks = [read(source, expected=expected, axes=axes, draws_axes=order)[1]]
    if not mirrored and order == "NSD" and n != size:
        blocks.append(read(source, expected=expected)[1])
    for block in blocks:
        assert_array_equal(block.theta, theta)
        assert_array_equal(block.x, x)
        assert_array_equal(block.draws, draws)
