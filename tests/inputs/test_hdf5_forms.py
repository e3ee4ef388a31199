import subprocess
import sys
from dataclasses import replace

import h5py
import hdf5plugin
import numpy as np
import pytest
from input_kit import DRAWS, NAMED, STORED, THETA, X, assert_usual, read, write_h5
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected


def with_x(path, **settings):
    with h5py.File(path, "w") as file:
        file["theta"] = THETA
        file.create_dataset("x", **settings)
    return path


@pytest.mark.parametrize(
    "settings",
    [
        *({"dtype": dtype} for dtype in ("f2", "f4", ">f4", ">f8", np.longdouble)),
        {"compression": "gzip", "shuffle": True, "fletcher32": True},
        {"compression": "lzf", "chunks": (5, 1)},
        hdf5plugin.Zstd(),
        hdf5plugin.Blosc(),
    ],
    ids=str,
)
def test_types_and_filters(tmp_path, settings):
    assert_usual(with_x(tmp_path / "sims.h5", data=X, **settings))


@pytest.mark.parametrize("dtype", [bool, "u1", ">i8"])
def test_whole_numbers(tmp_path, dtype):
    path = with_x(tmp_path / "sims.h5", data=(X > 0).astype(dtype))
    assert_array_equal(read(path)[1].x, X > 0)


def test_an_unknown_filter_is_named(tmp_path):
    path = tmp_path / "sims.h5"
    with_x(path, shape=(12, 3), dtype="f4", compression=32999, allow_unknown_filter=True)
    with h5py.File(path, "a") as file:
        file["x"].id.write_direct_chunk((0, 0), b"?" * 9)
    with pytest.raises(InputError, match="filter 32999"):
        read(path)


def test_a_corrupt_chunk(tmp_path):
    path = with_x(tmp_path / "sims.h5", data=X, compression="gzip")
    with h5py.File(path, "a") as file:
        file["x"].id.write_direct_chunk((0, 0), b"not gzip")
    with pytest.raises(InputError, match="/x cannot be read"):
        read(path)


def test_what_was_never_written_is_not_taken_for_zeros(tmp_path, caplog):
    path = with_x(tmp_path / "sims.h5", shape=(12, 3), dtype="f4", chunks=(4, 3))
    with pytest.raises(InputError, match="never written"):
        read(path)
    with h5py.File(path, "a") as file:
        file["x"][8:] = 1
    read(path)
    assert "only partly written (1 of 3 chunks)" in caplog.text


@pytest.fixture
def virtual(tmp_path):
    layout = h5py.VirtualLayout((12, 3), "f8")
    for name, rows in (("a.h5", slice(6)), ("b.h5", slice(6, 12))):
        write_h5(tmp_path / name, {"x": X[rows]})
        layout[rows] = h5py.VirtualSource(name, "x", (6, 3))
    with h5py.File(write_h5(tmp_path / "sims.h5", {"theta": THETA}), "a") as file:
        file.create_virtual_dataset("x", layout)
    return tmp_path / "sims.h5"


def test_a_virtual_dataset(virtual):
    assert_usual(virtual)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:900]),
        lambda path: write_h5(path, {"y": X[6:]}),
        lambda path: write_h5(path, {"x": X[8:]}),
    ],
)
def test_a_lost_source_is_not_fill_values(virtual, spoil):
    spoil(virtual.with_name("b.h5"))
    with pytest.raises(InputError, match=r"b\.h5"):
        read(virtual)


def test_a_gap_between_sources(tmp_path):
    layout = h5py.VirtualLayout((12, 3), "f8")
    layout[:6] = h5py.VirtualSource(".", "part", (6, 3))
    with h5py.File(write_h5(tmp_path / "sims.h5", {"theta": THETA, "part": X[:6]}), "a") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.raises(InputError, match="no source for 18 of its values"):
        read(tmp_path / "sims.h5")


def write_mat(path, variables):
    """As MATLAB's save -v7.3 does: a user block, reversed axes and a class on everything."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            fields = np.empty(len(value), h5py.vlen_dtype("S1"))
            for i, key in enumerate(value):
                fields[i] = np.array(list(key), "S1")
                put(item, key, value[key])
            item.attrs["MATLAB_fields"] = fields
        elif isinstance(value, list):
            cells = [[put(group.file.require_group("#refs#"), v, v).ref] for v in value]
            item, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"),
                "char",
            )
        else:
            item, kind = group.create_dataset(name, data=value.T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    return path


def test_matlab(tmp_path):
    variables = {"theta": THETA, "x": X, "draws": DRAWS, "names": ["mass", "angle"]}
    path = write_mat(tmp_path / "sims.mat", variables)
    assert assert_usual(path).names == ("mass", "angle")
    assert_array_equal(read(path, expected=STORED)[1].draws, DRAWS)
    struct = {"params": {"mass": THETA[:, :1], "angle": THETA[:, 1:]}, "data": X}
    assert assert_usual(write_mat(path, struct)).names == ("mass", "angle")
    vector = {"theta": {"beta": THETA}, "x": X}
    assert assert_usual(write_mat(path, vector)).names == ("beta[0]", "beta[1]")


def test_matlab_images_and_squares(tmp_path):
    images = np.arange(12 * 16.0).reshape(12, 4, 4)
    path = write_mat(tmp_path / "sims.mat", {"theta": THETA, "x": images})
    assert_array_equal(read(path, expected=Expected(2, (4, 4)))[1].x, images)
    write_mat(path, {"x": images[0]})
    assert_array_equal(read(path, "observations", Expected(2, (4, 4)))[1].x, images[:1])
    with pytest.raises(InputError, match="--axes"):
        read(path, "observations", Expected(2, (4,)))


def write_netcdf(path, groups, labels=()):
    """Groups of name → (dimension names, values), with dimension scales as netCDF-4 has them."""
    with h5py.File(path, "w") as file:
        for title, variables in groups.items():
            group = file.create_group(title, track_order=True)
            for name, (dims, values) in variables.items():
                dataset = group.create_dataset(name, data=values)
                for axis, dim in enumerate(dims):
                    if dim not in group:
                        group[dim] = dict(labels).get(dim, np.arange(values.shape[axis]))
                        group[dim].make_scale(dim)
                    dataset.dims[axis].attach_scale(group[dim])
    return path


CHAINS = DRAWS[:2]  # (chain, draw, parameter)
OBSERVED = {"observed_data": {"y": (["y_dim_0"], X[0])}}


@pytest.mark.parametrize(
    "posterior",
    [
        {
            "angle": (["chain", "draw"], CHAINS[..., 1]),
            "mass": (["draw", "chain"], CHAINS[..., 0].T),
        },
        {"theta": (["chain", "draw", "theta_dim_0"], CHAINS)},
        {"theta": (["parameter", "draw", "chain"], CHAINS.T[::-1])},
    ],
)
def test_arviz_dimensions_are_found_by_name(tmp_path, posterior):
    decoys = {"prior": {"theta": (["chain", "draw"], CHAINS[..., 0])}}
    groups = {"posterior": posterior} | OBSERVED | decoys
    path = write_netcdf(tmp_path / "fit.nc", groups, {"parameter": ["angle", "mass"]})
    _, block = read(path, "observations", replace(NAMED, draws=True))
    assert_array_equal(block.draws, CHAINS.reshape(1, 14, 2))
    assert_array_equal(block.x, X[:1])
    assert block.theta is None
    assert read(path, "reference", NAMED)[1].reference_draws.shape == (1, 14, 2)


@pytest.mark.parametrize("name", ["obs", "x", "data"])
def test_arviz_observed_data_is_x_whatever_its_name(tmp_path, name):
    groups = {
        "posterior": {"theta": (["chain", "draw", "k"], CHAINS)},
        "observed_data": {name: (["i"], X[0])},
        "constant_data": {"x": (["i"], X[1])},
    }
    path, expected = write_netcdf(tmp_path / "fit.nc", groups), Expected(2, (3,), draws=True)
    assert_array_equal(read(path, "observations", expected)[1].x, X[:1])
    assert_array_equal(read(path, "observations", expected, x_key="constant_data/x")[1].x, X[1:2])


def test_labels_are_compressed_too(tmp_path):
    names = np.array([f"x{i}" for i in range(200)], "S")
    frame = {
        "axis0": names,
        "axis1": [0],
        "block0_items": names,
        "block0_values": np.ones((1, 200)),
    }
    with (
        h5py.File(tmp_path / "frame.h5", "w") as file,
        h5py.File(tmp_path / "plain.h5", "w") as plain,
    ):
        file.create_group("df").attrs["pandas_type"] = np.bytes_("frame")
        for key, value in frame.items():
            file["df"].create_dataset(key, data=value, **hdf5plugin.Blosc())
        plain["x"] = frame["block0_values"]
        plain.create_dataset("x_names", data=names, **hdf5plugin.Blosc())
    # Each in a process that has not loaded the filter yet.
    script = """
import sys
from cp4sbi_cli.inputs.reader import Expected, ReadOptions, open_rows
with open_rows(sys.argv[1], "observations", Expected(), ReadOptions()) as rows:
    print(rows.info.x_names[-1])
"""
    for name in ("frame.h5", "plain.h5"):
        assert subprocess.check_output([sys.executable, "-c", script, tmp_path / name]) == b"x199\n"


def test_arviz_beside_an_observation_file_and_with_weights(tmp_path):
    groups = {"posterior": {"theta": (["chain", "draw", "k"], CHAINS)}}
    np.save(tmp_path / "obs.npy", X[0])
    paths = [tmp_path / "obs.npy", write_netcdf(tmp_path / "fit.nc", groups)]
    expected = Expected(2, (3,), draws=True)
    assert_array_equal(read(paths, "observations", expected)[1].draws, CHAINS.reshape(1, 14, 2))
    groups["sample_stats"] = {"log_weights": (["chain", "draw"], CHAINS[..., 0])}
    write_netcdf(paths[1], groups)
    with pytest.raises(InputError, match="weighted by log_weights"):
        read(paths, "observations", expected)


def test_netcdf_packing_and_missing_values(tmp_path):
    packed = (X * 64 - 64).astype("i2")
    packed[3, 1] = -9999
    path = write_netcdf(tmp_path / "obs.nc", {"run": {"x": (["sim", "k"], packed)}})
    with h5py.File(path, "a") as file:
        file["run/x"].attrs.update(scale_factor=1 / 64, add_offset=1.0, _FillValue=[-9999])
    assert_array_equal(read(path, "observations")[1].x, np.where(packed == -9999, np.nan, X))


@pytest.mark.parametrize("mark", [1e20, -999.9])
@pytest.mark.parametrize("types", [("f4", "f8"), ("f8", "f4"), ("f8", "f8")])
def test_a_missing_value_need_not_have_the_arrays_precision(tmp_path, mark, types):
    path = write_h5(tmp_path / "obs.h5", {"x": np.where(X > 2, mark, X).astype(types[0])})
    with h5py.File(path, "a") as file:
        file["x"].attrs["missing_value"] = np.array(mark, types[1])
    assert_array_equal(read(path, "observations")[1].x, np.where(X > 2, np.nan, X))


@pytest.mark.parametrize("hard", [40, 1024])
def test_more_sources_than_may_be_open_are_not_fill_values(tmp_path, hard):
    layout = h5py.VirtualLayout((50, 1), "f8")
    for i in range(50):
        layout[i] = h5py.VirtualSource(write_h5(tmp_path / f"{i}.h5", {"x": [1.0]}), "x", (1,))
    with h5py.File(tmp_path / "obs.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    script = f"""
import resource
import numpy as np
from cp4sbi_cli.inputs.reader import Expected, ReadOptions, open_rows
resource.setrlimit(resource.RLIMIT_NOFILE, (40, {hard}))
with open_rows("obs.h5", "observations", Expected(), ReadOptions()) as rows:
    print(rows.read(np.arange(50)).x.sum())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "50.0\n" if hard > 40 else "open files" in done.stderr


def test_netcdf_names_on_the_first_axis(tmp_path):
    variables = {"theta": (["p", "sim"], THETA.T), "x": (["sim", "k"], X)}
    labels = {"p": ["mass", "angle"], "sim": [f"run {i}" for i in range(12)]}
    path = write_netcdf(tmp_path / "sims.nc", {"run": variables}, labels)
    assert assert_usual(path).names == ("mass", "angle")


def test_a_pandas_frame(tmp_path):
    frame = {
        "axis0": np.array(["mass", "x0", "x1", "x2", "angle", "when"], "S"),
        "axis1": np.arange(12),
        "block0_items": np.array(["angle", "x0", "x1", "x2"], "S"),
        "block0_values": np.c_[THETA[:, 1], X],
        "block1_items": np.array(["mass"], "S"),
        "block1_values": THETA[:, :1].astype("f4"),
        "block2_items": np.array(["when"], "S"),
        "block2_values": np.ones((12, 1), int),
    }
    path = write_h5(tmp_path / "sims.h5", {f"df/{key}": value for key, value in frame.items()})
    with h5py.File(path, "a") as file:
        file["df"].attrs["pandas_type"] = np.bytes_("frame")
        file["df/block2_values"].attrs["value_type"] = "datetime64"
    assert assert_usual(path).names == ("mass", "angle")
    with h5py.File(path, "a") as file:
        file["df"].attrs["pandas_type"] = np.bytes_("frame_table")
    with pytest.raises(InputError, match="format='fixed'"):
        read(path)
