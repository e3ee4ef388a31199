"""A shard of a large input reads its own share. Here, what counts as large is made small."""

import numpy as np
import pytest
from kit import cli, write_h5

import cp4sbi_cli as cp
from cp4sbi_cli.inputs import fields, shares

ROWS, SHARDS = 400, 4


@pytest.fixture(autouse=True, params=["large draws", "large x too"])
def large(request, monkeypatch):
    monkeypatch.setattr(shares, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(shares, "_RUN_VALUES", 16)
    affordable = 5 * ROWS if request.param == "large draws" else ROWS
    monkeypatch.setattr(shares, "_WHOLE_VALUES", affordable)


def stored(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 2))
    draws = x[:, None] + rng.normal(size=(ROWS, 41, 2))
    return {"theta": draws[:, 0], "x": x, "draws": draws[:, 1:]}


def score(rows, shard="0/1"):
    return cp.score(rows, score="symmetric", draws=20, shard=shard, execution=cp.Execution(1))


def in_shards(rows):
    return [score(rows, f"{i}/{SHARDS}") for i in range(SHARDS)]


def test_a_shard_reads_in_proportion_to_its_share(monkeypatch):
    read, seen = fields.Field.read, set()

    def noting(field, rows):
        seen.update(rows.tolist() if len(field.shape) == 2 else ())
        return read(field, rows)

    monkeypatch.setattr(fields.Field, "read", noting)
    score(stored(), "7/20")
    assert set(range(140, 160)) <= seen and len(seen) <= 20 + 8


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_shards_give_the_whole_runs_calibrator(offset, tmp_path):
    rows = stored()
    rows["x"] += offset
    rows["x"][[0, 150, 151]], rows["draws"][0], rows["draws"][333] = np.nan, np.nan, 0
    files = [
        write_h5(tmp_path / f"{i}.h5", **{name: a[part] for name, a in rows.items()})
        for i, part in enumerate([slice(130), slice(130, None)])
    ]
    whole, merged = (cp.calibrate(s, "cdf") for s in (score(rows), in_shards(files)[::-1]))
    assert (merged.rows, merged.dropped) == (whole.rows, whole.dropped) == (ROWS - 4, 4)
    assert merged.recipe == whole.recipe and merged.recipe.x_needs_float64 == bool(offset)
    np.testing.assert_array_equal(merged.row_hashes, whole.row_hashes)
    assert merged.targets["joint"].rule.leaves(0.1) == whole.targets["joint"].rule.leaves(0.1)
    assert len(merged.caveats) == 1 and "never filled" in merged.caveats[0]


@pytest.mark.parametrize("changed", ["theta", "x", "draws"])
def test_a_shard_of_another_input_is_refused(changed):
    other = score(stored() | {changed: stored(1)[changed]}, f"0/{SHARDS}")
    with pytest.raises(cp.InputError, match="from other simulations"):
        cp.calibrate([other, *in_shards(stored())[1:]])


def test_resume_notices_any_change_in_its_own_rows(tmp_path):
    rows = stored()
    args = ("score", tmp_path / "s.h5", "--draws", 20, "--score", "symmetric", "--shard", "1/4")
    args += ("-o", tmp_path / "o.h5", "--resume")
    write_h5(args[1], **rows)
    cli(*args)
    assert "already complete" in cli(*args).err
    rows["draws"][123, 7, 0] += 1e-3
    write_h5(args[1], **rows)
    assert "other simulations" in cli(*args, code=2).err


def test_duplicates_in_different_shards_are_a_caveat():
    rows = {name: np.concatenate([a[:100]] * SHARDS) for name, a in stored().items()}
    (caveat,) = cp.calibrate(in_shards(rows), "cdf").caveats
    assert caveat.startswith("300 of 400 rows are duplicates")


def test_one_fault_in_many_shards_is_one_caveat():
    rows = stored()
    rows["draws"][[5, 150, 250]] = 0
    (caveat,) = cp.calibrate(in_shards(rows), "cdf").caveats
    assert "the first is row 5" in caveat and "2 more shards" in caveat


def test_errors_name_rows_as_the_file_does():
    rows = stored()
    rows["theta"][234, 1] = np.inf
    with pytest.raises(cp.InputError, match="row 234 has theta1 = inf"):
        score(rows, "2/4")
    rows = stored()
    rows["x"][200:300] = np.nan
    with pytest.raises(cp.InputError, match=r"rows 200–299.*NaN"):
        score(rows, "2/4")
