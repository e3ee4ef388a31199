"""Time the whole `cp4sbi score` process beside sbi: python benchmarks/speed.py

sbi's side leaves out its start-up, and is timed on a subset of the rows and scaled.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import torch
from cases import DRAWS, machine, print_table, sbi_batched, sbi_loop, trained
from processes import cp4sbi, python

from cp4sbi_cli.bench.simulations import simulate, write_simulations
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.storage.store import read_stored

ROWS, SBI_BATCHED_ROWS, SBI_LOOP_ROWS = 2_000, 20, 10
CORES = (1, 2)
BENCHMARKED = ("two_moons", "gaussian_linear")

MULTIPLY = """
import timeit, numpy
a = numpy.ones((1024, 1024), numpy.float32)
print(1024**3 / min(timeit.repeat(lambda: a @ a, number=1, repeat=20)))
"""


def arithmetic_limit(packed: Path) -> float:
    """Seconds for the flow's unmasked multiply-adds, at one core's rate on large matrices."""
    _, arrays = read_stored(packed, "posterior")
    per_draw = sum(
        np.count_nonzero(values)
        for name, values in arrays.items()
        if name.endswith("/weight") and "/context/" not in name
    )
    # Free of any setting that holds OpenBLAS to an older instruction set.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")}
    (rate,) = python(MULTIPLY, environment=plain | {"OPENBLAS_NUM_THREADS": "1"})
    return ROWS * DRAWS * per_draw / rate


def measure(task_name: str, folder: Path) -> dict[str, str]:
    """One column of the table."""
    task, posterior = TASKS[task_name], trained(task_name)
    rows = simulate(task, ROWS, seed=1)
    sims, packed, scores = (folder / name for name in ("sims.h5", "posterior.h5", "scores.h5"))
    write_simulations(sims, task, rows, seed=1, force=True)
    pack(posterior, packed, force=True)
    score = ("score", sims, "--posterior", packed, "--draws", DRAWS, "-o", scores)
    limit = arithmetic_limit(packed)

    column = {"arithmetic limit, per core": f"{limit:.2f} s"}
    torch.set_num_threads(1)
    loop = ROWS * sbi_loop(posterior, rows["x"][:SBI_LOOP_ROWS])
    column["1 core: sbi, row by row"] = f"{loop:.0f} s"
    batched, ours = (np.inf, 0), {}
    for cores in CORES:
        on = f"{cores} core{'s' * (cores > 1)}"
        torch.set_num_threads(cores)
        # Allowed more cores, sbi may still do best on fewer.
        batched = min(batched, sbi_batched(posterior, rows["x"][:SBI_BATCHED_ROWS]))
        ours[cores] = cost = cp4sbi(*score, "--workers", cores, repeats=3)
        column |= {
            f"{on}: sbi, batched": f"{ROWS * batched[0]:.0f} s (batches of {batched[1]})",
            f"{on}: `cp4sbi score`": f"{cost.seconds:.2f} s, {cost.megabytes:.0f} MB",
            f"{on}: speed-up over batched sbi": f"**{ROWS * batched[0] / cost.seconds:.1f}×**",
        }
    plain = cp4sbi(*score, "--workers", 2, CP4SBI_ENGINE="numpy").seconds
    return column | {
        "2 cores: without the compiled kernel": f"{plain:.1f} s, {ROWS * batched[0] / plain:.1f}×",
        "2 cores against 1": f"{ours[1].seconds / ours[2].seconds:.2f}×",
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        columns = [measure(name, Path(folder)) for name in BENCHMARKED]
    headings = [f"{name} (d = {len(TASKS[name].names)})" for name in BENCHMARKED]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    print_table([f"{ROWS:,} rows × {DRAWS:,} draws, default MAF", *headings], rows)
    print(f"\n`cp4sbi --help` takes {cp4sbi('--help', repeats=3).seconds:.2f} s.")
    print(f"sbi is timed on {SBI_BATCHED_ROWS} rows batched and {SBI_LOOP_ROWS} one by one.")
    print(machine())


if __name__ == "__main__":
    main()
