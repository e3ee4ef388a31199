"""Forked workers, which serve portable posteriors and stored draws."""

import os
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import psutil
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, command_line, write_h5

import cp4sbi_cli as cp
from cp4sbi_cli.execution import blocks, forks
from cp4sbi_cli.pipeline.rows.scorer import Scorer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

POSTERIOR = SAMPLE_DATA / "posterior.h5"


def simulations(n):
    theta, x = np.random.default_rng(0).uniform(-0.3, 0.3, (2, n, 2))
    return {"theta": theta, "x": x}


@pytest.fixture
def forked(monkeypatch):
    """The workers that are forked, however little work there is."""
    monkeypatch.setattr(blocks, "_FORK_PAYS", 1e-9)
    before = psutil.Process().children()
    with mock.patch.object(forks, "_forked", wraps=forks._forked) as spy:
        yield spy.call_args_list
    assert set(psutil.Process().children()) <= set(before)


def test_forks_give_the_result_of_one_process(forked):
    rows = simulations(120)
    one, three = (cp.score(rows, POSTERIOR, draws=50, execution=cp.Execution(n)) for n in (1, 3))
    assert len(forked) == 3
    for name, values in one.arrays.items():
        np.testing.assert_array_equal(three.arrays[name], values)


def test_a_users_code_is_never_forked(forked, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_POOL_PAYS", np.inf)
    (tmp_path / "own.py").write_text("def score(points, draws, x): return points[:, 0]")
    options = {"draws": 20, "execution": cp.Execution(2)}
    cp.score(simulations(30), POSTERIOR, score=f"{tmp_path / 'own.py'}:score", **options)
    cp.score(Gaussian().simulate(30, seed=0), Gaussian(), **options)
    assert not forked


def test_a_workers_error_names_its_row(forked):
    rows = simulations(60)
    rows["draws"] = np.random.default_rng(1).uniform(1, 2, (60, 80, 2))
    rows["theta"] += 1
    rows["draws"][47, :, 0] *= -1
    with pytest.raises(cp.InputError, match=r"^Row 47: --transform"):
        cp.score(rows, transforms="r=log(theta0)", draws=40, execution=cp.Execution(2))
    assert forked


def test_a_killed_worker_is_an_error_and_the_finished_rows_are_kept(forked, tmp_path, monkeypatch):
    sims, parent, call = (
        write_h5(tmp_path / "s.h5", **simulations(60)),
        os.getpid(),
        Scorer.__call__,
    )

    def dying(scorer, block):
        if os.getpid() != parent and 50 in block.row:
            os.kill(os.getpid(), signal.SIGKILL)
        return call(scorer, block)

    monkeypatch.setattr(Scorer, "__call__", dying)
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 8)
    args = ("score", sims, "--posterior", POSTERIOR, "--draws", 20, "-o", tmp_path / "o.h5")
    assert "A worker was killed" in cli(*args, "--workers", 2, code=3).err
    assert "Resuming after" in cli(*args, "--workers", 1, "--resume").err


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_run_leaves_no_worker_and_no_lock(tmp_path, stop):
    sims, output = write_h5(tmp_path / "s.h5", **simulations(50_000)), tmp_path / "o.h5"
    args = ("score", sims, "--posterior", POSTERIOR, "-o", output, "--resume", "--workers", 2)
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command_line(*args), **options) as process:
        parent, journal = psutil.Process(process.pid), tmp_path / "o.h5.partial"
        while not (journal.exists() and journal.stat().st_size > 100_000):
            assert process.poll() is None
            time.sleep(0.02)
        workers = parent.children()
        # A batch system signals the whole group; the kernel kills one process.
        (os.kill if stop == signal.SIGKILL else os.killpg)(process.pid, stop)
        assert process.wait() == (-stop if stop == signal.SIGKILL else 3)
        assert "different seed" in cli(*args, "--seed", 1, code=2).err
        # The pipe closes when the last worker has ended.
        said = process.communicate(timeout=60)[1]
    assert len(workers) == 2 and "Traceback" not in said
    assert stop == signal.SIGKILL or "add --resume" in said
