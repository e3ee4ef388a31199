"""What the benchmarks share: trained posteriors, and the cost of a row in sbi."""

import contextlib
import io
import logging
import os
import pickle
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from sbi.inference.posteriors import DirectPosterior

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.bench.training import train_posterior
from cp4sbi_cli.posteriors.tuned.engine import engine

DRAWS = 1_000
CACHE = Path(__file__).parent.parent / "bench-cache" / "speed"
BATCH_SIZES = (2, 5, 10, 20, 50)


@dataclass(frozen=True)
class Case:
    """One kind of posterior to time."""

    name: str
    make: Callable[[], tuple[Any, Array]]  # an sbi posterior, and x (n, …) float32
    sbi_rows: int = 20  # how many of those rows sbi is timed on


def cached(name: str, train: Callable[[], Any]) -> Any:
    """An sbi posterior, trained the first time that it is asked for."""
    path = CACHE / f"{name}-sbi-{version('sbi')}.pkl"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with quietly():
            path.write_bytes(pickle.dumps(train()))
    return pickle.loads(path.read_bytes())


def trained(task_name: str, estimator: str = "npe", simulations: int = 5_000) -> Any:
    """A task's posterior, trained with sbi's defaults."""
    task = TASKS[task_name]

    def train() -> Any:
        rows = simulate(task, simulations, seed=0)
        prior = task.prior.to_torch(range(len(task.names)))
        return train_posterior(rows["theta"], rows["x"], prior, estimator, seed=0)

    return cached(f"{task_name}-{estimator}-{simulations}", train)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Keep sbi's prints and warnings out of the tables."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least wall-clock time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        with quietly(), torch.no_grad():
            work()
        times.append(time.perf_counter() - start)
    return min(times)


def sbi_batched(posterior: Any, x: Array) -> tuple[float, int]:
    """Seconds per row of sbi's batched draws and densities, and the batch size that is best."""

    def work(size: int) -> None:
        for batch in torch.tensor(x).split(size):
            draws = posterior.sample_batched((DRAWS,), batch, show_progress_bars=False)
            posterior.log_prob_batched(draws, batch, norm_posterior=False)

    times = {size: seconds(lambda s=size: work(s)) for size in BATCH_SIZES if size <= len(x)}
    best = min(times, key=times.__getitem__)
    return min(times[best], seconds(lambda: work(best))) / len(x), best


def sbi_loop(posterior: Any, x: Array) -> float:
    """Seconds per row of sbi's default `sample`, and `log_prob` where that is cheap and exact."""

    def work() -> None:
        for row in torch.tensor(x).split(1):
            draws = posterior.sample((DRAWS,), x=row, show_progress_bars=False)
            if isinstance(posterior, DirectPosterior):
                posterior.log_prob(draws, x=row)

    return seconds(work) / len(x)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a Markdown table."""
    rule = ["---"] + ["---:"] * (len(headings) - 1)
    for cells in (headings, rule, *rows):
        print(f"| {' | '.join(cells)} |")


def machine() -> str:
    """What the figures were measured on."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("sbi", "torch", "numpy"))
    return f"{processor}, {os.cpu_count()} cores, {engine()} engine; {libraries}."
