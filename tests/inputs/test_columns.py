from dataclasses import replace

import numpy as np
import pytest
from input_kit import (
    DRAWS,
    KNOWN,
    LOG_PROB,
    NAMED,
    STORED,
    THETA,
    X,
    assert_usual,
    read,
    records,
    write_h5,
)
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected


@pytest.mark.parametrize("names", [["μ", "σ"], np.char.encode(["μ", "σ"]), "μ, σ"])
def test_names_as_text_or_bytes(tmp_path, names):
    on = write_h5(tmp_path / "on.h5", {"theta": THETA, "x": X}, {"theta": names})
    beside = write_h5(tmp_path / "by.h5", {"theta": THETA, "x": X, "parameter_names": names})
    assert assert_usual(on).names == assert_usual(beside).names == ("μ", "σ")


@pytest.mark.parametrize(
    ("names", "message"), [("aa", "2 columns named 'a'"), ("abc", "but 3 names"), ("a ", "without")]
)
def test_bad_names(names, message):
    with pytest.raises(InputError, match=message):
        read({"theta": THETA, "x": X, "names": list(names)})


def test_theta_keeps_every_column_and_takes_the_posteriors_spelling():
    info, block = read({"theta": X, "x": X, "names": ["ANGLE", "spin", "Mass"]}, expected=NAMED)
    assert info.names == ("angle", "spin", "mass")
    assert_array_equal(block.theta, X)


def test_names_that_only_count_give_way_to_the_posteriors():
    source = {"theta": THETA[:, ::-1], "x": X, "names": ["parameter_2", "parameter_1"]}
    assert assert_usual(source, NAMED).names is None
    assert assert_usual(source).names == ("parameter_1", "parameter_2")


def test_x_is_matched_by_name(tmp_path):
    expected = replace(KNOWN, x_names=("u", "v", "w"))
    arrays = {"theta": THETA, "x": np.c_[X[:, ::-1], X[:, 0]].T}
    path = write_h5(tmp_path / "sims.h5", arrays, {"x": ["W", "v", "u", "extra"]})
    assert assert_usual(path, expected).x_names == ("u", "v", "w")
    renamed = {"theta": THETA, "x": records("uvz", X)}
    with pytest.raises(InputError, match=r"x should be u, v, w.*--x-columns"):
        read(renamed, expected=expected)
    assert_usual(renamed, expected, x_columns=("u", "v", "z"))


def test_columns_by_index():
    assert_usual(
        {"theta": THETA[:, ::-1], "x": np.c_[THETA, X]}, theta_columns="10", x_columns="234"
    )
    with pytest.raises(InputError, match="no column '5' for --x-columns"):
        read({"theta": THETA, "x": X}, x_columns=("5",))


@pytest.mark.parametrize(
    "draws", [records("ba", DRAWS[..., ::-1]), {"b": DRAWS[..., 1].T, "a": DRAWS[..., 0].T}]
)
def test_draws_follow_theta_by_name(draws):
    source = {"theta": records("ab", THETA), "x": X, "draws": draws, "draws_log_prob": LOG_PROB}
    info, block = read(source, expected=STORED)
    assert info.draws_names == ("a", "b")
    assert_array_equal(block.draws, DRAWS)
    assert_array_equal(block.draws_log_prob, LOG_PROB)


def test_draws_follow_the_calibrator_where_there_is_no_theta():
    source = {"x": X, "draws": DRAWS[..., ::-1], "names": ["angle", "mass"]}
    assert_array_equal(read(source, "observations", replace(NAMED, draws=True))[1].draws, DRAWS)


def test_draws_of_some_parameters():
    source = {"theta": records("abc", X), "x": X, "draws": records("ca", DRAWS[..., ::-1])}
    info, block = read(source, expected=STORED)
    assert (info.dim, info.draws_dim, info.draws_names) == (3, 2, ("a", "c"))
    assert_array_equal(block.draws, DRAWS)


def test_a_joint_density_is_dropped_with_the_extra_columns():
    source = {"theta": records("b", THETA[:, 1:]), "x": X, "draws": records("ab", DRAWS)}
    info, block = read(source | {"draws_log_prob": LOG_PROB}, expected=STORED)
    assert not info.has_draws_log_prob
    assert_array_equal(block.draws, DRAWS[..., 1:])


def test_a_samplers_own_columns_are_not_parameters():
    draws = records(["a", "log_prob", "b"], np.insert(DRAWS, 1, LOG_PROB, axis=2))
    source = {"theta": THETA, "x": X, "draws": draws, "draws_log_prob": LOG_PROB}
    _, block = read(source, expected=Expected(dim=2, draws=True))
    assert_array_equal(block.draws, DRAWS)
    assert_array_equal(block.draws_log_prob, LOG_PROB)


def test_draws_with_other_names_are_not_matched_by_position():
    source = {"theta": records("ab", THETA), "x": X, "draws": records("bc", DRAWS)}
    with pytest.raises(InputError, match="columns b, c, but the parameters are a, b"):
        read(source, expected=STORED)


def test_a_column_named_log_prob_is_the_draws_density():
    draws = records(["a", "b", "log_prob"], np.dstack([DRAWS, LOG_PROB]))[0]
    _, block = read({"x": X[0], "samples": draws}, "observations", replace(KNOWN, draws=True))
    assert_array_equal(block.draws, DRAWS[:1])
    assert_array_equal(block.draws_log_prob, LOG_PROB[:1], strict=True)


def test_columns_of_a_reversed_array_are_not_its_rows():
    source = {"theta": THETA.T[::-1], "x": X.T[::-1]}
    assert_usual(source, theta_columns=("1", "0"), x_columns=("2", "1", "0"))


def test_a_parameter_named_index_is_not_the_rows_index():
    names = ["index", "norm"]
    source = {"theta": records(names, THETA), "x": X, "draws": records(names, DRAWS)}
    assert_array_equal(read(source, expected=STORED)[1].draws, DRAWS)


@pytest.mark.parametrize("expected", [STORED, replace(NAMED, draws=True)])
def test_unnamed_draws_move_with_thetas_columns(expected):
    source = {"theta": THETA[:, ::-1], "x": X, "draws": DRAWS[..., ::-1]}
    _, block = read(source | {"names": ["theta1", "theta0"]}, expected=expected)
    assert_array_equal(block.theta, THETA)
    assert_array_equal(block.draws, DRAWS)


def test_unnamed_draws_beside_a_group_without_order_follow_the_calibrator(tmp_path):
    arrays = {"theta/mass": THETA[:, 0], "theta/angle": THETA[:, 1], "x": X, "draws": DRAWS}
    path = write_h5(tmp_path / "sims.h5", arrays)
    with pytest.raises(InputError, match="--theta-columns"):
        read(path, expected=STORED)
    info, block = read(path, expected=replace(NAMED, draws=True))
    assert_array_equal(block.draws[..., info.draws_names.index("mass")], DRAWS[..., 0])
    assert info.draws_names == info.names


def test_unnamed_draws_keep_the_calibrators_order_beside_a_named_reference():
    source = {
        "x": X,
        "draws": DRAWS,
        "reference_draws": records(["angle", "mass"], DRAWS[..., ::-1]),
    }
    info, block = read(source, "reference", replace(NAMED, draws=True))
    assert info.names == info.draws_names == ("angle", "mass")
    assert_array_equal(block.draws, block.reference_draws)
