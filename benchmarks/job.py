"""Time each step of a whole job beside `score`, and sbi's `run_sbc`: python benchmarks/job.py

Each time is the best of three. `run_sbc` leaves out sbi's start-up, and is scaled from a few rows.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from cases import DRAWS, machine, print_table, seconds, trained
from processes import cp4sbi
from sbi.diagnostics import run_sbc

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.bench.simulations import simulate, write_simulations
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.pipeline.pack import pack

TASK = TASKS["gaussian_linear"]
ROWS, OBSERVATIONS, SBC_ROWS, REPEATS = 2_000, 1_000, 20, 3
HEADINGS = ["1 core", "× `score`", "2 cores", "× `score`", "2 cores against 1"]


def sbc(posterior: Any, rows: Arrays, cores: int) -> float:
    torch.set_num_threads(cores)
    theta, x = (torch.tensor(rows[name][:SBC_ROWS], dtype=torch.float32) for name in ("theta", "x"))
    timed = seconds(lambda: run_sbc(theta, x, posterior, DRAWS, show_progress_bar=False), REPEATS)
    return timed * ROWS / SBC_ROWS


def steps(folder: Path) -> Iterator[tuple[str, float | None, float]]:
    """Each step's name, and its seconds on one core and on two."""
    names = ("sims", "test", "observed", "posterior", "scores", "calibrator", "regions")
    sims, test, observed, packed, scores, calibrator, regions = (folder / f"{n}.h5" for n in names)
    posterior, rows = trained(TASK.name), simulate(TASK, ROWS, seed=1)
    pack(posterior, packed)
    write_simulations(sims, TASK, rows, seed=1, force=True)
    write_simulations(test, TASK, simulate(TASK, ROWS, seed=2), seed=2, force=True)
    write_simulations(observed, TASK, simulate(TASK, OBSERVATIONS, seed=3), seed=3, force=True)

    def on(cores: int, *args: object) -> float:
        return cp4sbi(*args, "--posterior", packed, "--workers", cores, repeats=REPEATS).seconds

    score = ("score", sims, "--draws", DRAWS, "-o", scores)
    calibrate = ("calibrate", scores, "-o", calibrator)
    region = ("region", calibrator, observed, "-o", regions)
    # A failed gate would end the script, and is no more work than one that passes.
    evaluate = ("evaluate", calibrator, "--test", test, "--check", "--false-alarm", 1e-6)
    yield "`score`", on(1, *score), on(2, *score)
    yield "`calibrate`", None, cp4sbi(*calibrate, repeats=REPEATS).seconds
    for label, args in [
        (f"`region`, {OBSERVATIONS:,} observations", region),
        ("the same with `--no-volume`", (*region, "--no-volume")),
        ("`evaluate --check`", evaluate),
    ]:
        yield label, on(1, *args), on(2, *args)
    yield "`score --marginals`", None, on(2, *score, "--marginals")
    yield "`calibrate` of those", None, cp4sbi(*calibrate, repeats=REPEATS).seconds
    x = ",".join(map(str, simulate(TASK, 1, seed=4)["x"][0]))
    corner = ("region", calibrator, f"--x={x}", "--marginals", "--plot", folder / "corner.png")
    yield "`region --marginals --plot`, one observation", None, on(2, *corner)
    alone = sbc(posterior, rows, 1)
    # Allowed more cores, sbi may still do best on fewer.
    yield "sbi's `run_sbc`", alone, min(alone, sbc(posterior, rows, 2))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        timings = list(steps(Path(folder)))
    _, score_on_one, score_on_two = timings[0]
    table = []
    for label, one, two in timings:
        alone = [f"{one:.1f} s", f"{one / score_on_one:.1f}"] if one and score_on_one else ["", ""]
        gain = f"{one / two:.2f}×" if one else ""
        table.append([label, *alone, f"{two:.1f} s", f"{two / score_on_two:.1f}", gain])
    print_table([f"{ROWS:,} rows, default MAF, d = {len(TASK.names)}", *HEADINGS], table)
    print(f"\n`run_sbc` is timed on {SBC_ROWS} rows and scaled.\n{machine()}")


if __name__ == "__main__":
    main()
