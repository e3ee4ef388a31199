"""The cases of posteriors.py that are not a single MAF, NSF or MDN. All are on two moons."""

import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from cases import Case, cached, trained
from sbi import inference
from sbi.inference.posteriors import EnsemblePosterior
from sbi.neural_nets import posterior_nn

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS

_TASK = TASKS["two_moons"]


def _fitted(name: str, trainer: Callable[..., Any], **building: str) -> Any:
    """sbi's default network, trained briefly: enough for its sampler to do typical work."""

    def train() -> Any:
        torch.manual_seed(sum(name.encode()))
        rows = simulate(_TASK, 3_000, seed=0)
        # sbi writes logs into the working directory.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            fit = trainer(_TASK.prior.to_torch(range(2)), show_progress_bars=False)
            fit.append_simulations(*(torch.tensor(rows[key]).float() for key in ("theta", "x")))
            fit.train(max_num_epochs=30, learning_rate=2e-3)
        return fit.build_posterior(**building)

    return cached(f"two_moons-brief-{name}", train)


def _ensemble() -> Any:
    return EnsemblePosterior([_fitted(f"maf{i}", inference.NPE) for i in range(3)])


def _with_x(make: Callable[[], Any]) -> tuple[Any, Array]:
    return make(), simulate(_TASK, 200, seed=1)["x"]


_ZUKO = partial(inference.NPE, density_estimator=posterior_nn("zuko_nsf"))
_KINDS = [
    ("NPSE", partial(trained, "two_moons", "npse"), 3),
    ("FMPE", partial(trained, "two_moons", "fmpe"), 3),
    ("Ensemble of 3 MAFs", _ensemble, 10),
    ("zuko NSF", partial(_fitted, "zuko", _ZUKO), 10),
    ("NLE with MCMC", partial(_fitted, "nle", inference.NLE, sample_with="mcmc"), 2),
    ("NRE with MCMC", partial(_fitted, "nre", inference.NRE, sample_with="mcmc"), 2),
]
CASES = [Case(f"{name}, d = 2", partial(_with_x, make), rows) for name, make, rows in _KINDS]
