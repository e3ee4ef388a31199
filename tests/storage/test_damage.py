"""Damaged files, files of the wrong kind, limits and full disks, through the real commands."""

import json
import os
import re
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, spawn, write_h5

from cp4sbi_cli import limits
from cp4sbi_cli.storage.provenance import fingerprint
from cp4sbi_cli.storage.store import read_stored

# Each place where a command takes a file, and the kind that it needs there.
SLOTS = {
    "score {} --draws 20 -o new.h5": "sims",
    "score obs.h5 --posterior {} -o new.h5": "posterior",
    "calibrate {} -o new.h5": "scores",
    "region {} obs.h5 -o new.h5": "calibrator",
    "region calibrator.h5 {} -o new.h5": "sims",
    "evaluate {} --test obs.h5": "calibrator",
    "evaluate calibrator.h5 --test {}": "sims",
    "evaluate calibrator.h5 --reference {}": "sims",
}
STORED_KINDS = ("posterior", "scores", "calibrator", "regions")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    problem = Gaussian(slope=1)
    sims = write_h5(folder / "sims.h5", **problem.with_draws(800, 20, seed=0))
    obs = write_h5(folder / "obs.h5", **problem.with_draws(3, 20, seed=1))
    shutil.copy(SAMPLE_DATA / "posterior.h5", folder)
    scores, calibrator = folder / "scores.h5", folder / "calibrator.h5"
    cli("score", sims, "--draws", 20, "-o", scores)
    cli("calibrate", scores, "--method", "locart", "--min-leaf", 50, "-o", calibrator)
    cli("region", calibrator, obs, "-o", folder / "regions.h5")
    return folder


@pytest.fixture(autouse=True)
def folder(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents():
    """Every file but the journal, which a stopped `score` keeps for --resume."""
    files = [path for path in Path().iterdir() if path.is_file() and path.suffix != ".partial"]
    return {path.name: path.read_bytes() for path in files}


def assert_refused(command, cause, code=2, run=cli, **options):
    """A message of a line or two, nothing on stdout, and no file made or changed."""
    before = contents()
    ran = run(*command.split(), "--quiet", code=code, **options)
    assert re.search(cause, ran.err), ran.err
    assert ran.out == "" and len(ran.err.splitlines()) <= 2, ran.err
    assert contents() == before


def capped(limit, size):
    return {"run": spawn, "preexec_fn": lambda: resource.setrlimit(limit, (size, size))}


@pytest.mark.parametrize(("command", "kind"), [*SLOTS.items(), ("inspect {}", "calibrator")])
def test_truncated_empty_and_foreign_files(command, kind):
    whole, bad = Path(f"{kind}.h5").read_bytes(), Path("bad.h5")
    for data, cause in (
        (whole[: len(whole) // 2], "truncated"),
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "is not a"),
    ):
        bad.write_bytes(data)
        assert_refused(command.format(bad), f"bad.h5.*{cause}")


@pytest.mark.parametrize(("command", "needed"), SLOTS.items())
def test_our_own_files_in_the_wrong_place(command, needed):
    for kind in set(STORED_KINDS) - {needed, "scores" if "--test {}" in command else None}:
        assert_refused(command.format(f"{kind}.h5"), f"{kind}.h5: this is a {kind} file")


@pytest.mark.parametrize(("command", "kind"), SLOTS.items())
def test_a_newer_format(command, kind):
    with h5py.File(shutil.copy(f"{kind}.h5", "newer.h5"), "a") as file:
        if kind == "sims":
            file.attrs.update(kind="simulations", provenance="{}", settings="{}")
        file.attrs["format_version"] = 99
    assert_refused(command.format("newer.h5"), "format version 99.*Upgrade")


def test_any_change_to_a_calibrator_is_noticed():
    header, arrays = read_stored("calibrator.h5", "calibrator")
    for name in [*arrays, None]:
        with h5py.File(shutil.copy("calibrator.h5", "altered.h5"), "a") as file:
            if name is None:
                file.attrs["settings"] = json.dumps(header.settings | {"alpha": 0.05})
            elif arrays[name].size:
                values = arrays[name].copy()
                values.flat[0] = values.flat[0] != 1
                file[name][...] = values
            else:
                del file[name]
        assert_refused("region altered.h5 obs.h5 -o new.h5", "altered.h5 is damaged or was altered")


@pytest.mark.parametrize(("array", "value"), [("left", 0), ("right", 10**6), ("feature", -1)])
def test_a_broken_tree_is_refused_even_with_a_matching_checksum(array, value):
    header, arrays = read_stored("calibrator.h5", "calibrator")
    (name,) = (name for name in arrays if name.endswith(f"/{array}"))
    assert len(arrays[name]) > 1
    arrays[name][0] = value
    with h5py.File("calibrator.h5", "a") as file:
        file[name][...] = arrays[name]
        file.attrs["checksum"] = fingerprint(arrays, header.settings)
    assert_refused("region calibrator.h5 obs.h5 -o new.h5", "calibrator.h5 is damaged")


@pytest.mark.parametrize("method", ["sample", "log_prob"])
def test_nan_from_a_plugin_in_a_late_row(method):
    with h5py.File("sims.h5") as file:
        last = float(file["x"][-1, 0])
    Path("model.py").write_text(f"""
import kit

class Model(kit.Gaussian):
    def {method}(self, *args):
        x = args[{method == "log_prob"}]
        return super().{method}(*args) * (float("nan") if x[0] == {last} else 1)
""")
    command = "score sims.h5 --posterior model.py:Model --draws 20 --workers 1 -o scores.h5 --force"
    assert_refused(command, f"{method} returned NaN")


def declare(path, **shapes):
    """A small file whose datasets claim these shapes."""
    with h5py.File(path, "a") as file:
        for name, shape in shapes.items():
            file.pop(name, None)
            dataset = file.create_dataset(name, shape, "f4", chunks=(1,) * len(shape))
            dataset[(0,) * len(shape)] = 1


@pytest.mark.parametrize(
    "shapes",
    [
        {"theta": (10**12, 2), "x": (10**12, 2), "draws": (10**12, 20, 2)},
        {"theta": (3, 10**5), "draws": (3, 20, 10**5)},
        {"x": (3, 10**6, 10**6)},
        {"draws": (3, 10**7, 2)},
        {"theta": (3, 900), "draws": (3, 10**6, 900)},
    ],
    ids=["rows", "parameters", "x", "draws", "values"],
)
def test_declared_sizes_past_the_limits(shapes):
    declare("obs.h5", **shapes)
    assert_refused("score obs.h5 -o new.h5", "obs.h5.*the limit is")


def test_a_small_archive_of_endless_text(monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 10_000)
    np.savetxt("obs.csv.gz", np.ones((1000, 2)))
    assert_refused("region calibrator.h5 obs.csv.gz -o new.h5", "more text than the limit")


@pytest.mark.parametrize(
    "command",
    [
        "score huge.h5 -o new.h5",
        "calibrate scores.h5 -o new.h5",
        "region calibrator.h5 obs.h5 --grid 1000000 -o new.h5",
    ],
)
def test_limits_come_before_allocation_under_a_memory_cap(command):
    declare("huge.h5", theta=(3, 2), x=(3, 10**9), draws=(3, 20, 2))
    declare("scores.h5", row=(10**11,))
    assert_refused(command, "the limit is", **capped(resource.RLIMIT_AS, 2**30))


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("score sims.h5 --draws 20 --seed 1", "scores.h5"),
        ("calibrate scores.h5 --method global", "calibrator.h5"),
        ("region calibrator.h5 obs.h5", "regions.h5"),
    ],
)
def test_a_full_disk_leaves_the_previous_output_whole(command, output):
    options = capped(resource.RLIMIT_FSIZE, 4000)
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    command = f"{command} -o {output} --force"
    assert_refused(command, f"{output} could not be written", 3, env=environment, **options)


def test_the_manual_lists_every_limit():
    manual = (Path(__file__).parents[2] / "docs/inputs.md").read_text()
    units = {"": 1, " MiB": 2**20, " GiB": 2**30}
    rows = re.findall(r"\| ([\d,]+)( [MG]iB)? \| `(\w+)` \|", manual)
    listed = {name: int(size.replace(",", "")) * units[unit] for size, unit, name in rows}
    assert listed == {name: value for name, value in vars(limits).items() if name.isupper()}
