"""Learning each stage of a correction, and keeping it only if held-out rows gain by it."""

import contextlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, are_whole
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.blocks import run_blocks
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.pipeline.repair.passes import Judging, RowPass, Sketching, Weighing
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened
from cp4sbi_cli.pipeline.rows.scorer import join_blocks
from cp4sbi_cli.repairs import learning
from cp4sbi_cli.repairs.carried import MOST_ROWS
from cp4sbi_cli.repairs.correction import Correction
from cp4sbi_cli.repairs.gain import Gain, flattery, ranks_are_off
from cp4sbi_cli.repairs.learning import Lessons, exponents
from cp4sbi_cli.repairs.warps import grid_steps
from cp4sbi_cli.results.repair import Findings

FEWEST_ROWS = 200
_PILOT = 256
_MOST_VALUES = 100  # of a parameter that is taken for discrete


@dataclass(frozen=True)
class Chooser:
    opened: Opened
    execution: Execution
    rng: np.random.Generator

    def choose(self, theta: Array) -> tuple[Correction, Findings]:
        """`theta` is (n, d), of the valid rows."""
        scorer, columns = self.opened.scorer, self._continuous(theta)
        stored = scorer.posterior is None
        dense = not stored and scorer.recipe.targets[0].score == "hpd"
        pilot = max(_PILOT, 8 * len(columns))
        pilot = min(pilot, self.opened.rows.info.n_draws) if stored else pilot
        lessons, held_out = self._lessons(columns, pilot)
        plain = Correction(lessons.frame, lessons.features, pilot, dense)
        chosen, before, after = self._move(plain, lessons, held_out)
        left = tuple(name for i, name in enumerate(scorer.recipe.names) if i not in columns)
        found = Findings(lessons.theta.shape[1], len(held_out), Gain.of(after, before), left)
        if left or not len(lessons.described):
            return chosen, found
        flattered = flattery(
            theta, scorer.posterior.info.training_moments if scorer.posterior else None
        )
        for shaped in self._shapes(chosen, lessons, held_out):
            judged = self._run(Judging(scorer, (shaped,)), held_out, "Checking shape")
            further, gain = (Gain.of(judged["after"][:, 0], old) for old in (after, before))
            # A smooth density beats an estimate from draws even where those are exactly right.
            faulty = dense or chosen.mover is not None or ranks_are_off(judged["ranks"])
            assert shaped.shape is not None
            allowance = 0.0 if further.clear() else flattered * max(1 - shaped.shape.a, 0)
            if further.clear(allowance) and faulty:
                kept = float(1 - judged["reshaped"].mean())
                return shaped, replace(
                    found, gain=gain, shape_gain=further, kept_shape=kept, allowance=allowance
                )
        return chosen, found

    def _continuous(self, theta: Array) -> Array:
        posterior, values = self.opened.scorer.posterior, theta[:MOST_ROWS].T
        distinct = np.array([len(np.unique(column)) for column in values])
        whole = are_whole(values, axis=1)
        discrete = whole | ((distinct <= _MOST_VALUES) & (grid_steps(values)[:, 0] > 0))
        discrete[distinct == 1] = True
        discrete[list(posterior.info.discrete if posterior else ())] = True
        if discrete.all():
            raise InputError(
                f"{self.opened.rows.info.label}: every parameter is discrete or constant, and a "
                "repair moves continuous ones only. Score without a repair."
            )
        return np.flatnonzero(~discrete)

    def _lessons(self, columns: Array, pilot: int) -> tuple[Lessons, Array]:
        """Also the numbers of the held-out rows."""
        numbers = np.sort(self.rng.permutation(self.opened.kept)[:MOST_ROWS])
        rows = self._run(Sketching(self.opened.scorer, columns, pilot), numbers, "Drawing")
        order = self.rng.permutation(np.flatnonzero(np.isfinite(rows["mean"]).all(axis=1)))
        if len(order) < FEWEST_ROWS:
            raise InputError(
                f"{self.opened.rows.info.label}: the posterior has draws inside the prior for only "
                f"{len(order):,} rows, and a repair needs {FEWEST_ROWS}. Check that it belongs "
                "to these simulations."
            )
        held_out = min(max(len(order) // 10, min(len(order) // 4, 300)), 1000)
        theta, x, means, factors = (rows[name][order] for name in ("theta", "x", "mean", "factor"))
        lessons = Lessons.of(columns, theta, x, means, factors, held_out)
        return lessons, np.sort(numbers[order[:held_out]])

    def _move(
        self, plain: Correction, lessons: Lessons, held_out: Array
    ) -> tuple[Correction, Array, Array]:
        """The simplest that no other clearly beats, and the log-densities without and with it."""
        with self._progress("Learning location and scale", learning.MOVER_STEPS) as advance:
            tried = [replace(plain, mover=mover) for mover in lessons.movers(self.rng, advance)]
        task = Judging(self.opened.scorer, tuple(tried))
        judged = self._run(task, held_out, "Checking location and scale")
        chosen, best = plain, judged["before"]
        for correction, after in zip(tried, judged["after"].T, strict=True):
            if Gain.of(after, best).clear():
                chosen, best = correction, after
        return chosen, judged["before"], best

    def _shapes(self, moved: Correction, lessons: Lessons, held_out: Array) -> list[Correction]:
        """One shape under each choice of exponents, in order of preference."""
        steps = learning.LIKELIHOOD_STEPS + learning.GUIDE_STEPS
        with self._progress("Learning shape", steps) as advance:
            shape = lessons.shape(self.rng, advance)
        task = Weighing(self.opened.scorer, replace(moved, shape=shape))
        weighed = self._run(task, held_out, "Weighing")
        usable = np.isfinite(weighed["log_proposal"][:, 0])
        if not usable.any():
            return []
        choices = exponents(**{name: values[usable] for name, values in weighed.items()})
        return [replace(moved, shape=replace(shape, a=a, b=b)) for a, b in dict.fromkeys(choices)]

    def _run(self, task: RowPass, numbers: Array, label: str) -> Arrays:
        return join_blocks(list(run_blocks(task, self.opened.rows, numbers, self.execution, label)))

    def _progress(
        self, label: str, steps: int
    ) -> contextlib.AbstractContextManager[Callable[[int], None]]:
        importlib.import_module("torch")  # first, or it would spoil the estimate of the time left
        return progress(label, 0, steps, self.execution.progress, "steps")
