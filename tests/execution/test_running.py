"""The real command on a pool, under signals, and on a real Dask cluster."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from kit import SAMPLE_DATA, Gaussian, cli, command_line, spawn, write_h5

import cp4sbi_cli as cp
from cp4sbi_cli.execution.options import usable_cores
from cp4sbi_cli.execution.progress import Lines
from cp4sbi_cli.storage.store import read_stored

ROWS = 150
WITHOUT_THE_PACKAGE = "import sys; sys.modules['cp4sbi_cli'] = None"

# Notes which process drew for each row. It is slow, or stalls, while a file says so.
PLUGIN = """
import os, time
from pathlib import Path

HERE = Path(__file__).parent

class Model:
    def sample(self, x, n, rng):
        if n > 4:
            with open(HERE / "calls", "a") as calls:
                print(os.getpid(), file=calls)
            print("chatter")
            if (HERE / "slow").exists():
                time.sleep(0.2)
        return x + 0.1 * rng.normal(size=(n, 2))
"""


class Job:
    def __init__(self, folder):
        self.folder, self.output = folder, folder / "scores.h5"
        (folder / "slow_model.py").write_text(PLUGIN)
        self.sims = write_h5(folder / "sims.h5", **Gaussian().simulate(ROWS, seed=0))
        self.posterior = f"{folder / 'slow_model.py'}:Model"
        self.args = ("score", self.sims, "--posterior", self.posterior, "--draws", 20)
        self.args += ("-o", self.output, "--json")
        self.expected = cp.score(self.sims, self.posterior, draws=20, execution=cp.Execution(1))
        (folder / "calls").write_text("")

    def calls(self):
        return [int(pid) for pid in (self.folder / "calls").read_text().split()]

    @contextlib.contextmanager
    def running(self, *args):
        """Slow for as long as the block lasts."""
        (self.folder / "slow").touch()
        with started(command_line(*self.args, *args), stdout=subprocess.PIPE) as process:
            yield process

    def hurry(self):
        (self.folder / "slow").unlink()

    def check(self):
        for name, values in cp.Scores.load(self.output).arrays.items():
            np.testing.assert_array_equal(values, self.expected.arrays[name])
        assert not [*self.folder.glob("*.partial"), *self.folder.glob(".*.tmp")]


@contextlib.contextmanager
def started(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


def test_a_pool_gives_the_result_of_one_process(job):
    with job.running("--workers", 2) as process:
        wait_for(lambda: len(set(job.calls()) - {process.pid}) == 2)
        assert "Another job" in spawn(*job.args, code=2).err
        job.hurry()
        assert json.loads(process.communicate()[0])["rows"] == ROWS
    job.check()


def test_a_small_job_skips_the_pool(job):
    cli(*job.args, "--workers", 2, "--shard", "0/30")
    assert set(job.calls()) == {os.getpid()}


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_run_leaves_no_worker_and_resumes(job, stop, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(job.folder))
    job.output.write_text("the previous output")
    with job.running("--workers", 2, "--force", "--resume") as process:
        wait_for(lambda: sum(pid != process.pid for pid in job.calls()) > 8)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        assert process.wait() == (-stop if stop == signal.SIGKILL else 3)
        wait_for(lambda: all(map(ended, children)))
    job.hurry()
    assert job.output.read_text() == "the previous output"
    assert not list(job.folder.glob("cp4sbi-*"))
    assert "different seed" in cli(*job.args, "--force", "--resume", "--seed", 1, code=2).err
    assert "Resuming after" in cli(*job.args, "--force", "--resume", "--workers", 1).err
    assert len(job.calls()) <= ROWS + 12
    job.check()


def test_resume_starts_afresh_then_finds_the_work_done(job):
    cli(*job.args, "--resume", "--workers", 1)
    assert "already complete" in cli(*job.args, "--resume").err
    assert len(job.calls()) == ROWS
    assert "seed: 0 against 1" in cli(*job.args, "--resume", "--seed", 1, code=2).err
    job.check()


def test_the_documented_array_script_reruns_some_of_its_tasks(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    script = page.split("```bash")[1].split("```")[0]
    shards = int(re.search(r"--array=0-(\d+)", script)[1]) + 1
    rows = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 2 * shards, 2))
    sims = write_h5(tmp_path / "sims.h5", theta=rows[0], x=rows[1])
    posterior = shutil.copy(SAMPLE_DATA / "posterior.h5", tmp_path)
    first = [cp.score(sims, posterior, shard=f"{i}/{shards}") for i in range(shards) if i != 3]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    slurm = {"SLURM_ARRAY_TASK_ID": "3", "SLURM_ARRAY_TASK_COUNT": "1", "PATH": path}
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=os.environ | slurm, check=True)
    assert cp.calibrate([*first, tmp_path / "scores-3.h5"], "cdf").rows == 2 * shards


def test_the_slow_engine_is_named_once_however_many_workers_load_it(tmp_path):
    script = f"""
import cp4sbi_cli as cp
from cp4sbi_cli.execution import blocks

blocks._POOL_PAYS, blocks.can_fork = 0, lambda task: False
start = blocks._start_pool
def started(*arguments):
    pool = start(*arguments)
    pool._loading.result()
    return pool
blocks._start_pool = started
rows = dict(theta=[[0.1, 0.2]] * 20, x=[[0.01 * i, 0] for i in range(20)])
cp.score(rows, {str(SAMPLE_DATA / "posterior.h5")!r}, draws=20, execution=cp.Execution(2))
"""
    environment = os.environ | {"CP4SBI_ENGINE": "numpy", "TMPDIR": str(tmp_path), "PATH": ""}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0 and done.stderr.count(b"NumPy engine") == 1, done.stderr
    assert not list(tmp_path.iterdir())


def test_dask_survives_losing_a_worker_and_serves_every_command(job):
    dask, address = Path(sys.executable).with_name("dask"), job.folder / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", address]
    scheduler = [dask, "scheduler", *shared, "--port", "0", "--preload", WITHOUT_THE_PACKAGE]
    worker = [dask, "worker", *shared, "--nthreads", "1", "--no-nanny"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(started(scheduler, cwd=job.folder))
        workers = [stack.enter_context(started(worker, cwd=job.folder)) for _ in range(2)]
        wait_for(lambda: address.exists() and address.read_text().endswith("}"))
        process = stack.enter_context(job.running("--scheduler", address))
        wait_for(lambda: all(job.calls().count(w.pid) > 2 for w in workers))
        workers[0].kill()
        job.hurry()
        assert process.wait(90) == 0
        job.check()
        assert set(job.calls()) == {w.pid for w in workers}

        calibrator = cp.calibrate(job.output, "cdf")
        test = Gaussian().simulate(12, seed=1)
        places = (cp.Execution(1), cp.Execution(scheduler=str(address)))
        regions = []
        for execution in places:
            output = job.folder / f"regions{len(regions)}.h5"
            cp.region(calibrator, test, job.posterior, output=output, execution=execution)
            regions.append(read_stored(output, "regions")[1])
        for name, values in regions[0].items():
            np.testing.assert_allclose(regions[1][name], values, rtol=1e-4, atol=1e-5)
        here, there = (
            cp.evaluate(calibrator, test, job.posterior, execution=execution).results[0]
            for execution in places
        )
        assert here.coverage == there.coverage
        assert here.median_volume.value == pytest.approx(there.median_volume.value, rel=1e-4)

        workers[1].kill()
        stack.enter_context(started([*worker, "--preload", WITHOUT_THE_PACKAGE], cwd=job.folder))
        refused = cli(*job.args, "--force", "--scheduler", address, code=2)
        assert "with cp4sbi installed" in refused.err


def test_an_unreachable_scheduler_is_a_clear_error(job, monkeypatch):
    monkeypatch.setattr("cp4sbi_cli.execution.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "No Dask scheduler answers" in cli(*job.args, "--scheduler", address, code=2).err
    assert "scheduler file" in cli(*job.args, "--scheduler", job.folder / "none", code=2).err
    assert not list(job.folder.glob("scores*"))


@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({}, "", 64),
        ({}, "12", 12),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, "", 64),
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "250000 100000"}, "12", 3),
        (
            {
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "400000\n",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
            },
            "",
            4,
        ),
    ],
)
def test_usable_cores(tmp_path, monkeypatch, files, slurm, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == expected


def test_a_log_gets_occasional_lines_with_the_rate_and_the_time_left(capsys):
    lines = Lines("Scoring", 0, 36_000, clock=iter(range(4_000)).__next__)
    for _ in range(3_600):
        lines.advance(10)
    logged = capsys.readouterr().err.splitlines()
    assert logged[0] == "Scoring: 20 of 36,000 rows, 10.0 rows/s, 0:59:58 left"
    assert 10 < len(logged) < 20
