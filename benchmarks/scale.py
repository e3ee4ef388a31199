"""Time and memory as the input grows, and `kde` beside SciPy: python benchmarks/scale.py

It takes about ten minutes and 9 GB of temporary files.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases import DRAWS, machine, print_table, seconds, trained
from processes import cp4sbi
from scipy.stats import gaussian_kde
from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Arrays
from cp4sbi_cli.bench.simulations import simulate, write_simulations
from cp4sbi_cli.bench.tasks import TASKS
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.scores.kde import Kde
from cp4sbi_cli.scores.protocol import Evidence
from cp4sbi_cli.storage.store import Header, write_blocks

TASK = TASKS["gaussian_linear"]
BLOCK = 500


def run(label: str, rows: int, *args: object) -> list[str]:
    cost = cp4sbi(*args)
    per_row = f"{1e3 * cost.seconds / rows:.3f}"
    return [label, f"{rows:,}", f"{cost.seconds:.1f} s", per_row, f"{cost.megabytes:.0f} MB"]


def stored(rows: int, draws: int, x_shape: tuple[int, ...]) -> Iterator[Arrays]:
    """Standard normal θ, x and draws."""
    rng = np.random.default_rng(0)
    shapes = {"theta": (10,), "x": x_shape, "draws": (draws, 10)}
    for _ in range(rows // BLOCK):
        yield {k: rng.standard_normal((BLOCK, *v), np.float32) for k, v in shapes.items()}


def growth(folder: Path) -> Iterator[list[str]]:
    sims, packed, scores, out = (folder / f"{n}.h5" for n in ("sims", "packed", "scores", "out"))
    pack(trained(TASK.name), packed)
    for rows, draws in [(2_000, DRAWS), (20_000, DRAWS), (200_000, DRAWS), (1_000_000, 100)]:
        write_simulations(sims, TASK, simulate(TASK, rows, seed=1), seed=1, force=True)
        options = ("--posterior", packed, "--draws", draws, "-o", scores)
        yield run(f"`score`, MAF, d = 10, {draws:,} draws", rows, "score", sims, *options)
        if method := {2_000: "auto", 200_000: "auto", 1_000_000: "locart"}.get(rows):
            options = ("--method", method, "-o", out)
            yield run(f"`calibrate --method {method}`", rows, "calibrate", scores, *options)
    for what, rows, draws, x_shape in [
        ("stored draws", 50_000, 2 * DRAWS, (10,)),
        ("256 × 256 images", 16_000, 200, (256, 256)),
    ]:
        write_blocks(sims, Header("simulations", {}), rows, stored(rows, draws, x_shape), True)
        label = f"`score --score symmetric`, {sims.stat().st_size / 1e9:.1f} GB of {what}"
        options = ("--score", "symmetric", "--draws", draws // 2, "-o", scores)
        yield run(label, rows, "score", sims, *options)
        yield run(
            "the same, `--shard 7/20`", rows // 20, "score", sims, *options, "--shard", "7/20"
        )


def kde_row(dim: int) -> list[str]:
    draws, points = np.random.default_rng(0).normal(size=(2, DRAWS, dim))
    with threadpool_limits(1):
        ours = seconds(lambda: Kde(Evidence(np.zeros(1), draws))(points), repeats=20)
        theirs = seconds(lambda: gaussian_kde(draws.T).logpdf(points.T), repeats=20)
    return [str(dim), f"{1e3 * theirs:.1f} ms", f"{1e3 * ours:.2f} ms", f"{theirs / ours:.0f}×"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = list(growth(Path(folder)))
    print_table(["command", "rows", "time", "ms per row", "largest process"], rows)
    print()
    headings = ["d", "`gaussian_kde.logpdf`", "`kde-scott`", "speed-up"]
    print_table(headings, [kde_row(dim) for dim in (1, 2, 10)])
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
