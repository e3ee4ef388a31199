import errno
import fcntl

import numpy as np
import pytest

from cp4sbi_cli import InputError
from cp4sbi_cli.storage.journal import journal_for


def interrupted(output, blocks=3):
    with pytest.raises(KeyboardInterrupt), journal_for(output, {"seed": 0}, False) as journal:
        for i in range(blocks):
            journal.append({"row": np.array([2 * i, 2 * i + 1])})
        raise KeyboardInterrupt
    return journal.path


def test_a_journal_cut_at_any_byte_resumes_from_whole_blocks(tmp_path):
    path = interrupted(tmp_path / "out.h5")
    whole, resumed_at = path.read_bytes(), set()
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        with journal_for(tmp_path / "out.h5", {"seed": 0}, resume=True) as journal:
            resumed_at.add(journal.rows)
            journal.append({"row": np.arange(journal.rows, 8)})
            assert np.concatenate([b["row"] for b in journal.blocks()]).tolist() == list(range(8))
    assert resumed_at == {0, 2, 4, 6} and not path.exists()


def test_changed_settings_are_refused_and_the_blocks_stay(tmp_path):
    path = interrupted(tmp_path / "out.h5")
    before = path.read_bytes()
    with pytest.raises(InputError, match="different seed"):
        journal_for(tmp_path / "out.h5", {"seed": 1}, resume=True).__enter__()
    assert path.read_bytes() == before


def test_somebody_elses_file_is_left_alone(tmp_path):
    (tmp_path / "out.h5.partial").write_text("notes")
    with pytest.raises(InputError, match="not ours"):
        journal_for(tmp_path / "out.h5", {}, resume=False).__enter__()
    assert (tmp_path / "out.h5.partial").read_text() == "notes"


def test_a_second_job_is_turned_away(tmp_path):
    with journal_for(tmp_path / "out.h5", {}, False), pytest.raises(InputError, match="Another"):
        journal_for(tmp_path / "out.h5", {}, False).__enter__()


def test_without_locks_two_jobs_cannot_mix_their_rows(tmp_path, monkeypatch):
    def no_locks(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with journal_for(tmp_path / "out.h5", {"seed": 0}, False) as first:
        first.append({"row": np.array([0])})
        with journal_for(tmp_path / "out.h5", {"seed": 1}, False) as second:
            second.append({"row": np.array([100])})
            second.append({"row": np.array([101])})
            first.append({"row": np.array([1])})
            with pytest.raises(InputError, match="another job"):
                list(first.blocks())
