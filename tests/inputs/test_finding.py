import logging

import h5py
import numpy as np
import pytest
from input_kit import DRAWS, KNOWN, NAMED, STORED, THETA, X, assert_usual, read, records, write_h5

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected

MASS, ANGLE = THETA.T


@pytest.mark.parametrize(
    "arrays",
    [
        {"theta": THETA, "x": X, "data": X + 1, "old/theta": THETA + 1},
        {"parameters": THETA, "data": X},
        {"Theta": THETA, "X": X, "data": X + 1},
        {"sims/params": THETA, "sims/data": X, "meta/seed": 3},
        {"data/theta": THETA, "data/x": X},
        {"simulations/theta": THETA, "simulations/x_obs": X, "real/x": X[:1]},
        {"theta": THETA, "spectra": X},
        {"theta": records(["a", "b"], THETA), "x": records("uvw", X)},
        {"params/x": MASS, "params/y": ANGLE, "data": X},
        {"theta/a": MASS[:, None], "theta/b": ANGLE[None], "data/flux": X},
        {"frame": records(["index", "a", "b", "x1", "x2", "x3"], np.c_[np.arange(12), THETA, X])},
        {"theta1": ANGLE, "theta0": MASS, "x2": X[:, 2], "x0": X[:, 0], "x1": X[:, 1]},
        {"theta_1": MASS, "theta_2": ANGLE, "x": X},
        {"sims": np.array([*zip(THETA, X, strict=True)], [("theta", "f8", 2), ("x", "f4", 3)])},
    ],
    ids=lambda arrays: "+".join(arrays),
)
def test_one_clear_candidate_is_found(tmp_path, arrays):
    assert_usual(write_h5(tmp_path / "sims.h5", arrays))


def test_a_guess_is_announced(tmp_path, caplog):
    caplog.set_level(logging.INFO, "cp4sbi")
    assert_usual(write_h5(tmp_path / "sims.h5", {"theta": THETA, "x": X}))
    assert not caplog.text
    assert_usual(write_h5(tmp_path / "sims.h5", {"theta": THETA, "spectra": X}))
    assert "reading x from /spectra" in caplog.text


def test_two_candidates_are_listed_and_one_key_settles_both(tmp_path):
    arrays = {"train/theta": THETA + 1, "train/x": X + 1, "test/theta": THETA, "test/x": X}
    path = write_h5(tmp_path / "sims.h5", arrays)
    with pytest.raises(InputError, match=r"/test/theta \(12, 2\), /train/theta.*--theta-key"):
        read(path)
    assert_usual(path, theta_key="/test/theta")
    assert_usual(path, x_key="test/x")


def test_a_key_brings_its_own_neighbours_and_not_those_at_the_root(tmp_path):
    arrays = {"theta": THETA + 1, "x": X + 1, "test/theta": THETA, "test/x": X}
    assert_usual(write_h5(tmp_path / "sims.h5", arrays), theta_key="test/theta")


def test_the_proposals_density_is_found_beside_theta_in_any_layout(tmp_path):
    density = np.arange(12.0)
    rows = {"theta": THETA, "x": X, "proposal_log_prob": density}
    groups = {f"{group}/{key}": a + (group == "a") for group in "ab" for key, a in rows.items()}
    _, block = read(write_h5(tmp_path / "sims.h5", groups), theta_key="b/theta")
    np.testing.assert_array_equal(block.proposal_log_prob, density)
    columns = {
        f"{key}{i}": column for key in ("theta", "x") for i, column in enumerate(rows[key].T)
    }
    assert assert_usual(columns | {"proposal_log_prob": density}).proposed
    assert not assert_usual(columns | {"prior_log_prob": density}).proposed
    for key, array in rows.items():
        for job, half in enumerate(np.split(array, 2)):
            np.save(tmp_path / f"run_{key}_{job}.npy", half)
    _, block = read(sorted(tmp_path.glob("*.npy")))
    np.testing.assert_array_equal(block.proposal_log_prob, density)


def test_draws_of_another_group_are_not_borrowed(tmp_path):
    arrays = {"a/theta": THETA, "a/x": X, "b/theta": THETA + 1, "b/x": X + 1, "b/draws": DRAWS}
    with pytest.raises(InputError, match="found no stored draws"):
        read(write_h5(tmp_path / "sims.h5", arrays), expected=STORED, theta_key="a/theta")


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"u": THETA, "v": X}, {}, r"found no θ. It holds /u \(12, 2\), /v \(12, 3\).*--theta-key"),
        ({"theta": THETA, "x": X}, {"x_key": "y"}, "nothing named 'y' for --x-key"),
        ({"theta": THETA, "x": X + 1j}, {}, "/x holds complex numbers"),
        ({"theta": THETA, "x": X.astype("S8")}, {}, "/x holds text"),
        ({"theta": THETA[:0], "x": X[:0]}, {}, "/theta is empty"),
        ({"theta": THETA, "x": h5py.Empty("f4")}, {}, "/x is empty"),
        ({"theta": THETA, "x/a": X, "x/b": X}, {}, "/x is a group.*--x-key"),
        ({"theta": THETA, "x": h5py.ExternalLink("gone.h5", "x")}, {}, "gone.h5, which is missing"),
        ({"theta": THETA, "x": h5py.SoftLink("/x")}, {}, "/x is a link to /x"),
        ({"theta": X, "x": X}, {"theta_key": "x"}, "found no x"),
        ({"theta": X, "x": X}, {"theta_key": "x", "x_key": "x"}, "two options name the same key"),
    ],
)
def test_what_cannot_be_used_is_explained(tmp_path, arrays, options, message):
    with pytest.raises(InputError, match=message):
        read(write_h5(tmp_path / "sims.h5", arrays), **options)


def test_missing_draws_point_to_the_posterior_option():
    with pytest.raises(InputError, match=r"no stored draws.*--posterior"):
        read({"theta": THETA, "x": X}, expected=STORED)


def test_a_group_that_links_to_itself_is_read_once(tmp_path):
    arrays = {"sims/params": THETA, "sims/data": X, "sims/again": h5py.SoftLink("/sims")}
    assert_usual(write_h5(tmp_path / "sims.h5", arrays))


def test_a_group_whose_order_is_lost_needs_names_or_the_option(tmp_path):
    path = write_h5(tmp_path / "sims.h5", {"theta/mass": MASS, "theta/angle": ANGLE, "x": X})
    with pytest.raises(InputError, match=r"does not record the order.*--theta-columns"):
        read(path)
    assert assert_usual(path, theta_columns=("mass", "angle")).names == ("mass", "angle")
    info, block = read(path, expected=NAMED)
    np.testing.assert_array_equal(block.theta[:, info.names.index("mass")], MASS)


def test_a_group_that_records_its_order_keeps_it(tmp_path):
    with h5py.File(tmp_path / "sims.h5", "w") as file:
        file.create_group("theta", track_order=True).update({"mass": MASS, "angle": ANGLE})
        file["x"] = X
    assert assert_usual(tmp_path / "sims.h5").names == ("mass", "angle")


def test_parameters_beside_x_are_found_by_the_posteriors_names():
    assert_usual({"angle": ANGLE, "mass": MASS, "x": X}, NAMED)
    assert_usual({"angle": ANGLE, "mass": MASS, "x": X}, theta_columns=("mass", "angle"))


def test_the_stored_draws_are_never_taken_for_the_reference():
    with pytest.raises(InputError, match="no reference draws"):
        read({"x": X, "draws": DRAWS}, "reference")
    _, block = read({"x": X, "posterior_samples": DRAWS}, "reference")
    np.testing.assert_array_equal(block.reference_draws, DRAWS)


def test_observations_need_no_theta_and_points_no_x():
    info, block = read({"x": X}, "observations", KNOWN)
    assert (info.has_theta, info.dim, block.theta) == (False, None, None)
    _, block = read({"theta": THETA, "x": X}, "points", Expected(dim=2))
    assert block.x.shape == (12, 0)
    np.testing.assert_array_equal(block.theta, THETA)


@pytest.mark.parametrize(
    ("key", "role"), [("theta", "observations"), ("samples", "observations"), ("x", "points")]
)
def test_a_lone_table_is_not_taken_for_what_its_name_denies(key, role):
    with pytest.raises(InputError, match="found no"):
        read({key: records("ab", THETA)}, role, Expected(2, (2,)))


def test_named_tables_in_a_pair_of_files_or_under_one_key(tmp_path):
    theta = write_h5(tmp_path / "a.h5", {"params": records("ab", THETA)})
    assert_usual([theta, write_h5(tmp_path / "b.h5", {"data": records("uvw", X)})])
    table = records(["a", "b", "x0", "x1", "x2"], np.c_[THETA, X])
    assert_usual({"data": table})
    assert_usual({"old": table[:3], "new": table}, theta_key="new", x_key="new")
