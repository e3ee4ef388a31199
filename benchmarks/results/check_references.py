"""Do our true posteriors match sbibm's? Usage: check_references.py SBIBM_WHEEL [TASK...]

At each of its ten observations, 1,000 of our draws meet its 10,000. Prints a Markdown table.
"""

import sys
import time

import numpy as np
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from cp4sbi_cli.bench.sbibm import read_sbibm
from cp4sbi_cli.bench.simulations import true_draws
from cp4sbi_cli.bench.tasks import BENCHMARKS
from cp4sbi_cli.bench.true_posterior import TruePosterior

N = 1000


def accuracy(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Of a classifier that tries to tell them apart: 0.5 if it cannot."""
    both = stats.zscore(np.vstack([ours, theirs]))
    labels = np.arange(len(both)) < len(ours)
    return cross_val_score(KNeighborsClassifier(15), both, labels).mean()


print("| task | marginals that differ | classifier | their mass in our 90% region | seconds |")
print("|---|---|---|---|---|")
for task in (t for t in BENCHMARKS if t.sbibm and t.name in (sys.argv[2:] or [t.name])):
    rows = read_sbibm(sys.argv[1], task, 10 * N)
    theirs, start = rows["reference_draws"].astype(float), time.process_time()
    ours = np.array(list(true_draws(task, rows, N, seed=0)), dtype=float)
    seconds = (time.process_time() - start) / len(ours)
    p = stats.ks_2samp(ours, theirs, axis=1, method="asymp").pvalue
    told, held = [], []
    for x, own, other in zip(rows["x"], ours, theirs, strict=True):
        density = TruePosterior(task, x).log_density
        held.append((density(other) >= np.quantile(density(own), 0.1)).mean())
        told.append(accuracy(own, other[::10]))
    spans = (f"{np.mean(v):.3f} ({min(v):.2f}–{max(v):.2f})" for v in (told, held))
    cells = (f"`{task.name}`", f"{(p < 0.05).sum()} of {p.size}", *spans, f"{seconds:.2f}")
    print(f"| {' | '.join(cells)} |", flush=True)
