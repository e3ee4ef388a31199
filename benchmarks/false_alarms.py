"""How often `evaluate --check` and `--check-leaves` fail sound calibrators, by simulation.

Each run calibrates and tests on new rows of one large scored set. The posterior is an exact
Gaussian whose width varies with x, so that trees split and `self` and `hdr` are sound too.

`auto` is slow to fit and to apply, so it gets a tenth of the runs. In each, its true coverage is
taken in closed form, and the chance that the test rows then fail it is a binomial tail.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from cp4sbi_cli import Execution, Scores, calibrate, score
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.auto import fit_auto
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.quantile import conformal_rank
from cp4sbi_cli.metrics.coverage import covered, tallies
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.law import MissLaw
from cp4sbi_cli.pipeline.evaluate.cases import Case
from cp4sbi_cli.scores.summaries import Scored, summarise_scores

DRAWS = 200
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "global": ("global", {}),
    "global --confidence 0.95": ("global", {"confidence": 0.95}),
    "locart": ("locart", {}),
    "locart --split 0.5": ("locart", {"split": 0.5}),
    "self": ("self", {}),
    "hdr": ("hdr", {}),
}


class Exact:
    def sample(self, x: Array, n: int, rng: np.random.Generator) -> Array:
        return x + np.exp(x[0]) * rng.normal(size=(n, 2))

    def log_prob(self, theta: Array, x: Array) -> Array:
        return -0.5 * (((theta - x) / np.exp(x[0])) ** 2).sum(axis=1) - 2 * x[0] - np.log(2 * np.pi)


def some(scores: Scores, rows: Array) -> Scores:
    arrays = {name: array[rows] for name, array in scores.arrays.items()}
    origin = replace(scores.origins[0], rows=len(rows))
    return replace(scores, origins=(origin,), read=lambda: arrays)


def exact_rows(n: int, rng: np.random.Generator) -> Scored:
    """What `score` gives for `Exact`, less a constant, in closed form."""
    x = rng.uniform(-1, 1, (n, 2))
    scores, sd = 2 * x[:, :1] + rng.exponential(size=(n, 1 + DRAWS)), np.exp(x[:, :1])
    return Scored(
        **summarise_scores(scores[:, 0], scores[:, 1:], log_density=True),
        mean=x + sd * rng.normal(size=x.shape) / DRAWS**0.5,
        spread=sd * np.sqrt(rng.chisquare(DRAWS, x.shape) / DRAWS),
        log_acceptance=np.zeros(n),
        flagged=np.zeros(n, dtype=bool),
        x=x,
        embedding=x[:, :0],
        draws=DRAWS,
        x_names=("x0", "x1"),
        log_density=True,
        comparable=True,
    )


def auto_row(runs: int, n: int, false_alarm: float) -> str:
    """It has one leaf, so the two gates are the same.

    An oracle's cutoff on the same rows, whose chance of failing is known, cancels most noise.
    """
    rng, k = np.random.default_rng(1), conformal_rank(n, 0.1)
    coverage, chances = [], []
    for _ in range(runs):
        rows, few = exact_rows(n, rng), exact_rows(100, rng)
        rule = fit_auto(rows, Options()).rule
        ours = stats.expon.cdf(rule.cutoffs(few, 0.1) - 2 * few.x[:, 0]).mean()
        oracle = stats.expon.cdf(np.sort(rows.score - 2 * rows.x[:, 0])[k - 1])
        most = np.sum(MissLaw(rule.leaves(0.1), [n], 0.1).p_values() > false_alarm) - 1
        excess = stats.binom.sf(most, n, 1 - ours) - stats.binom.sf(most, n, 1 - oracle)
        chances.append(stats.betabinom.sf(most, n, n + 1 - k, k) + excess)
        coverage.append(k / (n + 1) + ours - oracle)
    rate = f"{np.mean(chances):.2%} ± {stats.sem(chances):.2%}"
    return f"| `auto` | {np.mean(coverage):.2%} | {rate} | {rate} |"


def scored_pool(n: int) -> Scores:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (n, 2))
    theta = x + np.exp(x[:, :1]) * rng.normal(size=x.shape)
    return score({"theta": theta, "x": x}, Exact(), draws=DRAWS, execution=Execution(workers=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000, help="to calibrate, and to test")
    parser.add_argument("--false-alarm", type=float, default=0.01)
    parser.add_argument("variants", nargs="*", default=["auto", *VARIANTS])
    asked = parser.parse_args()
    pool = None
    print("| method | mean coverage | `--check` | `--check-leaves` |\n|---|--:|--:|--:|")
    for name in asked.variants:
        if name == "auto":
            print(auto_row(asked.runs // 10, asked.rows, asked.false_alarm), flush=True)
            continue
        pool = pool or scored_pool(50 * asked.rows)
        (method, options), failed = VARIANTS[name], np.zeros(2)
        rng, coverage = np.random.default_rng(1), []
        for _ in range(asked.runs):
            first, second = rng.choice(len(pool), (2, asked.rows), replace=False)
            calibrator = calibrate(some(pool, first), method, **options)
            rule, test = calibrator.targets["joint"].rule, pool.table().take(second)
            counted = tallies(rule, test, covered(rule, test, 0.1), 0.1)
            # Each gate gets the whole rate, as it does when it is the only one.
            result = Case(calibrator, "joint", 0.1).unmeasured()
            gates = Gates(True, True).significance(result, *counted, asked.false_alarm)
            coverage.append(1 - counted[0].misses / asked.rows)
            failed += [not gate.passed for gate in gates]
        rates = " | ".join(f"{n / asked.runs:.1%}" for n in failed)
        print(f"| `{name}` | {np.mean(coverage):.2%} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
