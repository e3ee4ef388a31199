"""Shared test parts: a Gaussian problem with a known posterior, and ways to run the command."""

import contextlib
import io
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

from cp4sbi_cli.commands.main import main

SAMPLE_DATA = Path(__file__).parent.parent / "sample_data"


@dataclass(frozen=True)
class Gaussian:
    """x ~ U(−1, 1)ᵈ and θ | x ~ N(x, sd(x)² I), with sd(x) = 0.1 · exp(slope · x₀).

    As a posterior it is `width` · exp(tilt · x₀) times too wide and `bias` sds off in each column.
    """

    dim: int = 2
    width: float = 1.0
    bias: float = 0.0
    slope: float = 0.0
    tilt: float = 0.0

    def true_sd(self, x):
        return 0.1 * np.exp(self.slope * x[..., :1])

    def mean_and_sd(self, x):
        sd = self.true_sd(x)
        return x + self.bias * sd, sd * self.width * np.exp(self.tilt * x[..., :1])

    def simulate(self, n, seed):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, (n, self.dim)).astype(np.float32)
        return {"theta": x + self.true_sd(x) * rng.normal(size=x.shape), "x": x}

    def reference(self, n, draws, seed):
        x = self.simulate(n, seed)["x"]
        noise = np.random.default_rng([seed, 1]).normal(size=(n, draws, self.dim))
        return {"x": x, "reference_draws": x[:, None] + self.true_sd(x)[:, None] * noise}

    def sample(self, x, n, rng):
        mean, sd = self.mean_and_sd(x)
        return mean + sd * rng.normal(size=(n, self.dim))

    def log_prob(self, theta, x):
        mean, sd = self.mean_and_sd(x)
        return (-0.5 * ((theta - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))).sum(axis=-1)

    def with_draws(self, n, draws, seed, log_prob=True):
        """Simulations that carry this posterior as stored draws."""
        data = self.simulate(n, seed)
        x = data["x"][:, None]
        mean, sd = self.mean_and_sd(x)
        noise = np.random.default_rng([seed, 2]).normal(size=(n, draws, self.dim))
        data["draws"] = mean + sd * noise
        if log_prob:
            data["draws_log_prob"] = self.log_prob(data["draws"], x)
            data["theta_log_prob"] = self.log_prob(data["theta"], data["x"])
        return data

    def plugin(self, folder, name="model"):
        """Write this posterior as a plugin file, and return the value for --posterior."""
        path = Path(folder) / f"{name}.py"
        path.write_text(
            f"import sys\nsys.path.append({str(Path(__file__).parent)!r})\n"
            f"from kit import Gaussian\n\ndef make():\n    return {self!r}\n"
        )
        return f"{path}:make"


def write_h5(path, names=None, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        if names is not None:
            file["theta"].attrs["names"] = list(names)
    return path


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code in (0, 1), self.err
        return json.loads(self.out, parse_constant=lambda word: 1 / 0)


def cli(*args, code=0):
    """The real command, in this process. Asserts its exit code, unless `code` is None."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["cp4sbi", *map(str, args)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            ran = Ran(stop.code or 0, out.getvalue(), err.getvalue())
    assert code in (None, ran.code), ran.err
    return ran


def command_line(*args):
    return [sys.executable, "-m", "cp4sbi_cli", *map(str, args)]


def spawn(*args, code=0, **options):
    """The real command, in a process of its own."""
    done = subprocess.run(command_line(*args), capture_output=True, text=True, **options)
    assert code in (None, done.returncode), done.stderr
    return Ran(done.returncode, done.stdout, done.stderr)
