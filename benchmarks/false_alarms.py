"""How often `evaluate --check` and `--check-leaves` fail sound calibrators, by simulation.

Each run calibrates and tests on new rows of one large scored set. The posterior is an exact
Gaussian whose width varies with x, so that trees split and `self` and `hdr` are sound too.

`auto` is slow to fit and to apply, so it gets a quarter of the runs. In each, its true coverage is
taken in closed form, and the chance that the test rows then fail it is a binomial tail.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from cp4sbi_cli import Execution, Scores, calibrate, score
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.cutoffs import cutoffs
from cp4sbi_cli.metrics.coverage import covered, tallies
from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.pipeline.evaluate.cases import Case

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


def auto_row(pool: Scores, runs: int, rows: int, false_alarm: float) -> str:
    """It has one leaf, so the two gates are the same."""
    rng, coverage, chances = np.random.default_rng(1), [], []
    for _ in range(runs):
        first, second = rng.choice(len(pool), (2, rows), replace=False)
        rule = calibrate(some(pool, first)).targets["joint"].rule
        test = pool.table().take(second)
        few = test.take(slice(100))
        above_peak = cutoffs(rule, few, 0.1) - 2 * few.x[:, 0] - np.log(2 * np.pi)
        coverage.append(stats.expon.cdf(above_peak).mean())
        law = tallies(rule, test, np.ones(rows, dtype=bool), 0.1)[0].law
        most_misses = np.sum(law.p_values() > false_alarm) - 1
        chances.append(stats.binom.sf(most_misses, rows, 1 - coverage[-1]))
    rate = f"{np.mean(chances):.1%} ± {stats.sem(chances):.1%}"
    return f"| `auto` | {np.mean(coverage):.2%} | {rate} | {rate} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=2000, help="to calibrate, and to test")
    parser.add_argument("--false-alarm", type=float, default=0.01)
    parser.add_argument("variants", nargs="*", default=["auto", *VARIANTS])
    asked = parser.parse_args()
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (50 * asked.rows, 2))
    theta = x + np.exp(x[:, :1]) * rng.normal(size=x.shape)
    pool = score({"theta": theta, "x": x}, Exact(), draws=200, execution=Execution(workers=1))
    print("| method | mean coverage | `--check` | `--check-leaves` |\n|---|--:|--:|--:|")
    for name in asked.variants:
        if name == "auto":
            print(auto_row(pool, asked.runs // 4, asked.rows, asked.false_alarm), flush=True)
            continue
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
