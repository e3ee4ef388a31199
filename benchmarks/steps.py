"""What --steps buys: python benchmarks/steps.py [TASK [MODEL.pkl…]]

Compares draws of an NPSE or FMPE posterior with those of sbi's default sampler, on one core.
Without models it uses sbi's default NPSE and FMPE for the task, trained once and kept. A model is
unpickled, which runs code.

accuracy: of a 25-nearest-neighbour classifier that tries to tell the two sets of draws apart, by
    five-fold cross-validation; 0.5 if it cannot.
width: the geometric mean of the distance to a draw's fourth neighbour, ours over sbi's. Unlike a
    standard deviation, this sees the thickness of a curved or many-moded posterior.
"""

import pickle
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import machine, print_table, seconds, trained
from scipy.spatial import KDTree
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior

DRAWS = 2_000
OBSERVATIONS = 6
STEPS = (6, 8, 12, None, 32, 64)
HEADINGS = ["sampler", "ms per row", "speed-up", "accuracy, mean", "accuracy, worst", "width"]


def from_sbi(posterior: Any, x: Array) -> Array:
    options = {"show_progress_bars": False, "reject_outside_prior": False}
    return posterior.sample((DRAWS,), x=torch.tensor(x), **options).numpy()


def from_solver(posterior: Posterior, rng: np.random.Generator, x: Array) -> Array:
    return posterior.given(x).sample(DRAWS, rng)[0]


def timed(sample: Callable[[Array], Array], xs: Array) -> tuple[list[Array], float]:
    """Draws for each x, and the seconds per row."""
    draws: list[Array] = []
    return draws, seconds(lambda: draws.extend(map(sample, xs))) / len(xs)


def difference(draws: Array, reference: Array) -> tuple[float, float]:
    """The classifier's accuracy, and the log of the ratio of widths."""
    both = [points / reference.std(axis=0) for points in (draws, reference)]
    labels = np.repeat([0, 1], DRAWS)
    accuracy = cross_val_score(KNeighborsClassifier(25), np.concatenate(both), labels).mean()
    ours, theirs = (np.log(KDTree(points).query(points, [5])[0]).mean() for points in both)
    return accuracy, ours - theirs


def table(original: Any, xs: Array) -> list[list[str]]:
    reference, sbi_time = timed(partial(from_sbi, original), xs)
    samplers = {"sbi's default, drawn again": partial(from_sbi, original)}
    for steps in STEPS:
        posterior = load_posterior(original, LoadOptions(steps=steps))
        name = f"{posterior.info.steps} steps{'' if steps else ' (default)'}"
        samplers[name] = partial(from_solver, posterior, np.random.default_rng(0))
    rows = []
    for name, sample in samplers.items():
        draws, time = timed(sample, xs)
        accuracy, width = np.transpose(list(map(difference, draws, reference)))
        quality = (accuracy.mean(), accuracy.max(), np.exp(width.mean()))
        speed = [f"{1e3 * time:,.0f}", f"{sbi_time / time:.0f}×"]
        rows.append([name, *speed, *(f"{value:.3f}" for value in quality)])
    return rows


def main(task: str = "two_moons", *paths: str) -> None:
    models = {path: pickle.loads(Path(path).read_bytes()) for path in paths}
    models = models or {kind.upper(): trained(task, kind) for kind in ("npse", "fmpe")}
    xs = simulate(TASKS[task], OBSERVATIONS, seed=1)["x"]
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name, model in models.items():
        print(f"{name} on {task}, {DRAWS:,} draws at each of {OBSERVATIONS} observations:\n")
        with threadpool_limits(1):
            print_table(HEADINGS, table(model, xs))
        print()
    print(machine())


if __name__ == "__main__":
    main(*sys.argv[1:])
