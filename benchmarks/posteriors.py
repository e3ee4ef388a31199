"""Time a row of each kind of posterior beside sbi: python benchmarks/posteriors.py [WORD…]

A row is 1,000 draws inside the prior, with their densities where there are any, on one core.
Words choose the cases whose names contain them. other_posteriors.py times the other kinds.
"""

import sys
import time
from functools import partial
from typing import Any

import numpy as np
import torch
from cases import DRAWS, Case, machine, print_table, quietly, sbi_batched, sbi_loop
from other_posteriors import briefly_trained, untrained
from sbi import inference
from sbi.inference.posteriors import DirectPosterior, EnsemblePosterior
from sbi.neural_nets.embedding_nets import CNNEmbedding, FCEmbedding
from threadpoolctl import threadpool_limits

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.drawing import draw
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior


def ensemble() -> tuple[Any, Array]:
    members, xs = zip(*(briefly_trained(f"maf{i}", inference.NPE) for i in range(3)), strict=True)
    return EnsemblePosterior(members), xs[0]


CASES = [
    *(
        Case(f"{model.upper()}, d = {dim}", partial(untrained, model, dim))
        for model in ("maf", "nsf", "mdn")
        for dim in (2, 10)
    ),
    Case(
        "MAF + fully connected embedding of 100 values, d = 5",
        partial(untrained, "maf", 5, (100,), embedding_net=FCEmbedding(100)),
    ),
    Case(
        "MAF + CNN on 32 × 32 images, d = 5",
        partial(untrained, "maf", 5, (32, 32), embedding_net=CNNEmbedding((32, 32))),
        sbi_rows=5,
    ),
    Case("Ensemble of 3 MAFs, d = 2", ensemble, sbi_rows=10),
    *(
        Case(
            f"{name} with MCMC, d = 2",
            partial(briefly_trained, name.lower(), getattr(inference, name), sample_with="mcmc"),
            sbi_rows=2,
        )
        for name in ("NLE", "NRE")
    ),
]


def our_row(posterior: Posterior, x: Array) -> float:
    """Mean seconds per row, over as many rows as take a second."""
    rng = np.random.default_rng(0)
    start, rows = time.perf_counter(), 0
    while time.perf_counter() - start < 1:
        draw(posterior.given(x[rows % len(x)]), posterior.info.prior, DRAWS, rng)
        rows += 1
    return (time.perf_counter() - start) / rows


def measure(case: Case) -> list[str]:
    """One row of the table."""
    with quietly():
        original, x = case.make()
        posterior = load_posterior(original, LoadOptions())
    batches = isinstance(original, DirectPosterior) and case.sbi_rows > 1
    theirs = sbi_loop(original, x[: case.sbi_rows])
    if batches:
        theirs = min(theirs, sbi_batched(original, x[: case.sbi_rows])[0])
    ours = our_row(posterior, x)
    portable = "yes" if posterior.info.portable else "no"
    return [
        case.name,
        portable,
        f"{1e3 * theirs:,.1f}",
        f"{1e3 * ours:,.2f}",
        f"{theirs / ours:.1f}×",
    ]


def main() -> None:
    words = [word.lower() for word in sys.argv[1:]] or [""]
    chosen = [case for case in CASES if any(word in case.name.lower() for word in words)]
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows = [measure(case) for case in chosen]
    print_table(
        ["posterior", "portable", "sbi, ms per row", "cp4sbi, ms per row", "speed-up"], rows
    )
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
