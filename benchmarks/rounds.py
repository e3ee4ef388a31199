"""The true posterior's mass in the 90% region of one observation, as Markdown tables.

python benchmarks/rounds.py [CACHE] trains three-round SNPE and TSNPE with sbi, keeps them in CACHE,
and calibrates each on rows from the prior and on proposed rows. Gaussian posteriors come first.
"""

import argparse
import contextlib
import io
import logging
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

import cp4sbi_cli as cp
from cp4sbi_cli.bench.task import Task
from cp4sbi_cli.bench.tasks import TASKS

ROUNDS, PER_ROUND, DRAWS = 3, 1_000, 20_000
ALONE = cp.Execution(workers=1)


def observation(task: Task) -> np.ndarray:
    rng = np.random.default_rng(1)
    return task.simulate(task.prior.sample(1, rng), rng)[0]


def trained(task: Task, kind: str, cache: Path) -> Path:
    """sbi's defaults, in the loops of its own tutorials."""
    if (path := cache.resolve() / f"{task.name}-{kind}.h5").exists():
        return path
    import torch
    from sbi.inference import NPE
    from sbi.utils import RestrictedPrior, get_density_thresholder

    torch.manual_seed(0)
    rng, x_o = np.random.default_rng(2), torch.tensor(observation(task), dtype=torch.float32)
    proposal = prior = task.prior.to_torch(range(len(task.names)))
    # sbi prints its progress, and leaves logs in the working directory.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        trainer = NPE(prior, show_progress_bars=False)
        for _ in range(ROUNDS):
            theta = proposal.sample((PER_ROUND,))
            x = torch.tensor(task.simulate(theta.numpy(), rng), dtype=torch.float32)
            if kind == "SNPE":
                trainer.append_simulations(theta, x, proposal=proposal).train()
            else:
                trainer.append_simulations(theta, x).train(force_first_round_loss=True)
            proposal = posterior = trainer.build_posterior().set_default_x(x_o)
            if kind == "TSNPE":
                inside = get_density_thresholder(posterior, 1e-4, 100_000)
                proposal = RestrictedPrior(prior, inside, sample_with="rejection")
    cp.pack(posterior, path)
    return path


class Gaussian:
    """θ ~ N(0, 10² I) and x = θ + N(0, I). The posterior is `width` times the true width."""

    SHRINK = 100 / 101

    def __init__(self, dim: int, width: float) -> None:
        self.dim, self.sd = dim, width * np.sqrt(self.SHRINK)

    def sample(self, x: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.SHRINK * x + self.sd * rng.standard_normal((n, self.dim))

    def log_prob(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        squares = (((theta - self.SHRINK * x) / self.sd) ** 2).sum(axis=1)
        return -squares / 2 - self.dim * np.log(self.sd * np.sqrt(2 * np.pi))

    def prior_log_prob(self, theta: np.ndarray) -> np.ndarray:
        return -(theta**2).sum(axis=1) / 200 - self.dim * np.log(10 * np.sqrt(2 * np.pi))


def calibrated(rows: dict, posterior: object, seed: int) -> cp.Calibrator | None:
    """None if it is refused."""
    try:
        return cp.calibrate(cp.score(rows, posterior, seed=seed, execution=ALONE), seed=seed)
    except cp.InputError:
        return None


def cells(calibrators: list, posterior: object, reference: dict) -> str:
    """The mean and the sd of the mass over the repeats, and what was refused or doubted."""
    made = [one for one in calibrators if one is not None]
    if not made:
        return "refused"
    options = {"reference": reference, "quick": True, "execution": ALONE}
    results = [cp.evaluate(one, None, posterior, **options).results[0] for one in made]
    masses = [result.conditional_coverage[0] for result in results]
    text = f"{np.mean(masses):.3f} ({np.std(masses, ddof=1):.3f})"
    if made[0].effective_rows:
        text += f", {np.mean([one.effective_rows for one in made]):.0f} rows"
    refused, doubted = len(calibrators) - len(made), sum(bool(one.caveats) for one in made)
    return text + f", {refused} refused" * bool(refused) + f", {doubted} in doubt" * bool(doubted)


def gaussians(repeats: int) -> None:
    print("| d | exact posterior | 0.6 times as wide |\n| --: | --: | --: |")
    for dim in (2, 5, 10):
        rng, line = np.random.default_rng(dim), []
        x_o = 5 * rng.standard_normal(dim)
        truth = {"x": x_o[None], "reference_draws": Gaussian(dim, 1).sample(x_o, DRAWS, rng)[None]}
        for posterior in (Gaussian(dim, 1), Gaussian(dim, 0.6)):
            made = []
            for seed in range(repeats):
                rows = cp.propose(x_o, posterior, 2_000, seed=seed)
                rows["x"] = rows["theta"] + rng.standard_normal(rows["theta"].shape)
                made.append(calibrated(rows, posterior, seed))
            line.append(cells(made, posterior, truth))
        print(f"| {dim} | {' | '.join(line)} |", flush=True)


def rounds(cache: Path, repeats: int) -> None:
    print(
        "\n| posterior | raw | rows | from the prior | proposed |\n| :-- | --: | --: | --: | --: |"
    )
    for name, kind in product(("two_moons", "gaussian_linear"), ("SNPE", "TSNPE")):
        task, rng = TASKS[name], np.random.default_rng(3)
        posterior, x_o = trained(task, kind, cache), observation(task)
        truth = {"x": x_o[None], "reference_draws": task.posterior(x_o, DRAWS, rng)[None]}
        for n in (500, 2_000):
            plain, proposed = [], []
            for seed in range(repeats):
                theta, rows = task.prior.sample(n, rng), cp.propose(x_o, posterior, n, seed=seed)
                rows["x"] = task.simulate(rows["theta"], rng)
                proposed.append(calibrated(rows, posterior, seed))
                rows = {"theta": theta, "x": task.simulate(theta, rng)}
                plain.append(calibrated(rows, posterior, seed))
            own = cp.calibrate(cp.score({k: a[:20] for k, a in rows.items()}, posterior), "self")
            raw = cp.evaluate(own, None, posterior, reference=truth, quick=True).results[0]
            line = " | ".join(cells(made, posterior, truth) for made in (plain, proposed))
            print(
                f"| {kind}, {name} | {raw.conditional_coverage[0]:.3f} | {n:,} | {line} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", nargs="?", type=Path, default=Path("bench-cache"))
    parser.add_argument("--repeats", type=int, default=10)
    asked = parser.parse_args()
    asked.cache.mkdir(exist_ok=True)
    logging.disable(logging.WARNING)
    gaussians(2 * asked.repeats)
    rounds(asked.cache, asked.repeats)


if __name__ == "__main__":
    main()
