"""Are sbibm's observations typical of our simulators? Usage: check_simulators.py SBIBM_WHEEL"""

import sys

import numpy as np
from scipy import stats

from cp4sbi_cli.bench.sbibm import read_sbibm
from cp4sbi_cli.bench.simulations import simulate
from cp4sbi_cli.bench.tasks import BENCHMARKS

N = 1000

for task in (task for task in BENCHMARKS if task.sbibm):
    theirs, rng = read_sbibm(sys.argv[1], task, 1), np.random.default_rng(0)
    ours = np.array([simulate(task, N, i, theta)["x"] for i, theta in enumerate(theirs["theta"])])
    below, tied = ((compare(ours, theirs["x"][:, None])).sum(1) for compare in (np.less, np.equal))
    # Ties are broken at random, so that the ranks of counts are uniform too.
    z = stats.norm.ppf((below + rng.random(tied.shape) * (tied + 1)) / (N + 1))
    print(f"{task.name:24} {z.size:5} values: mean {z.mean():+.2f}, sd {z.std():.2f}")
