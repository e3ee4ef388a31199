"""Time zuko's flows, NPSE and FMPE: python benchmarks/other_posteriors.py [CHECKOUT]

A row is 1,000 draws inside the prior, with their densities where there are any, on one core.
CHECKOUT is a folder with another version of cp4sbi, to run the same NPSE and FMPE files with.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import DRAWS, cached, machine, print_table, quietly, sbi_batched, sbi_loop
from sbi import inference
from sbi.inference.posteriors import DirectPosterior
from sbi.neural_nets import posterior_nn

from cp4sbi_cli import pack
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS

_TASK = TASKS["two_moons"]

# Prints the CPU seconds of a row. It has a process to itself, which never imports torch.
_TIMER = f"""
import sys, time, numpy as np
from cp4sbi_cli.posteriors.drawing import draw, row_rng
from cp4sbi_cli.posteriors.load import LoadOptions, load_posterior

posterior, xs = load_posterior("p.h5", LoadOptions()), np.load("x.npy")
start = time.process_time()
for x in xs:
    draw(posterior.given(x), posterior.info.prior, {DRAWS}, row_rng(0, x))
print((time.process_time() - start) / len(xs))
"""


def untrained(
    model: str, dim: int, x_shape: tuple[int, ...] = (10,), **options: Any
) -> tuple[Any, Array]:
    """sbi's default network under a normal prior: no draw leaks, so weights do not affect speed."""
    torch.manual_seed(0)
    prior = torch.distributions.MultivariateNormal(torch.zeros(dim), torch.eye(dim))
    x = torch.randn(200, *x_shape)
    estimator = posterior_nn(model, **options)(prior.sample((200,)), x)
    return DirectPosterior(estimator.eval(), prior), x.numpy()


def briefly_trained(name: str, trainer: Callable[..., Any], **building: str) -> tuple[Any, Array]:
    """sbi's default network on two moons, trained enough for its sampler to do typical work."""

    def train() -> Any:
        torch.manual_seed(sum(name.encode()))
        rows = simulate(_TASK, 2_000, seed=0)
        # sbi writes logs into the working directory.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            fit = trainer(_TASK.prior.to_torch(range(2)), show_progress_bars=False)
            fit.append_simulations(*(torch.tensor(rows[key]).float() for key in ("theta", "x")))
            fit.train(max_num_epochs=25, learning_rate=2e-3)
        return fit.build_posterior(**building)

    return cached(f"two_moons-brief-{name}", train), simulate(_TASK, 200, seed=1)["x"]


def our_rows(posterior: Any, x: Array, checkouts: list[str]) -> list[float]:
    """Seconds per row with the kernel, without it, and in each checkout: the best of three."""
    here = str(Path(__file__).resolve().parent.parent)
    ways = [(here, ""), (here, "numpy"), *((str(Path(one).resolve()), "") for one in checkouts)]

    def timed(folder: str, tree: str, engine: str) -> float:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        env = os.environ | threads | {"PYTHONPATH": tree, "CP4SBI_ENGINE": engine}
        command = [sys.executable, "-c", _TIMER]
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True)
        return float(done.stdout)

    with tempfile.TemporaryDirectory() as folder:
        with quietly():
            pack(posterior, Path(folder, "p.h5"))
        np.save(Path(folder, "x.npy"), x.astype(np.float32))
        return np.min([[timed(folder, *way) for way in ways] for _ in range(3)], axis=0).tolist()


def cells(name: str, theirs: float, ours: list[float]) -> list[str]:
    """One row of the table."""
    timings = (f"{1e3 * one:,.2f} ({theirs / one:,.1f}×)" for one in ours[:2])
    others = (f"{1e3 * one:,.2f} ({one / ours[0]:.1f}× as long)" for one in ours[2:])
    return [name, f"{1e3 * theirs:,.0f}", *timings, *others]


def main() -> None:
    torch.set_num_threads(1)
    checkouts, rows = sys.argv[1:], []
    for model in ("maf", "nsf"):
        for dim in (2, 10):
            posterior, x = untrained(f"zuko_{model}", dim)
            theirs, ours = sbi_batched(posterior, x[:5])[0], our_rows(posterior, x[:60], [])
            name = f"zuko {model.upper()}, d = {dim}"
            rows.append(cells(name, theirs, ours) + [""] * len(checkouts))
    for name in ("NPSE", "FMPE"):
        posterior, x = briefly_trained(name.lower(), getattr(inference, name))
        ours = our_rows(posterior, x[:6], checkouts)
        rows.append(cells(f"{name}, d = 2", sbi_loop(posterior, x[:1]), ours))
    print_table(["ms per row (speed-up over sbi)", "sbi", "cp4sbi", "no kernel", *checkouts], rows)
    print(f"\nsbi draws from zuko's flows in batches. {machine()}")


if __name__ == "__main__":
    main()
