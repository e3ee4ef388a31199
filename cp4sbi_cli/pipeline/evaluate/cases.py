"""What is to be evaluated: each calibrator, for each target, at each level."""

from collections.abc import Sequence
from dataclasses import dataclass

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.protocol import Rule, check_share
from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.pipeline.rows.as_calibrated import Opened
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.targets import JOINT


@dataclass(frozen=True, eq=False)
class Case:
    calibrator: Calibrator
    target: str
    alpha: float

    @property
    def rule(self) -> Rule:
        return self.calibrator.targets[self.target].rule

    def has_intervals(self, test: Opened | Scores | None) -> bool:
        """Whether these test rows can measure the intervals that go with it."""
        if test is None or self.target != JOINT or self.calibrator.parameters is None:
            return False
        return isinstance(test, Opened) or test.recipe.marginal_bounds is not None

    def unmeasured(self) -> Result:
        made = self.calibrator
        score, guarantee = (
            made.recipe.target(self.target).score,
            made.targets[self.target].guarantee,
        )
        repaired = made.recipe.repaired
        return Result(made.label, self.target, made.method, score, guarantee, self.alpha, repaired)


def list_cases(
    calibrators: Sequence[Calibrator], targets: Sequence[str], alphas: Sequence[float]
) -> list[Case]:
    """In the order of the results. Refuses a target or a level that a calibrator lacks."""
    for alpha in alphas:
        check_share("--alpha", alpha)
    cases = [
        Case(calibrator, target, alpha)
        for calibrator in calibrators
        for target in dict.fromkeys(targets or calibrator.targets)
        for alpha in dict.fromkeys(alphas or [calibrator.alpha])
    ]
    for case in cases:
        try:
            case.calibrator.recipe.target(case.target)
            case.rule.leaves(case.alpha)
        except InputError as error:
            raise InputError(f"{case.calibrator.label}: {error}") from error
    return cases


def sharing_draws(cases: Sequence[Case]) -> list[list[Case]]:
    """Groups whose calibrators treat any input alike, so that one pass serves each group."""
    groups: list[list[Case]] = []
    for case in cases:
        recipe = case.calibrator.recipe
        own = next((g for g in groups if _alike(g[0].calibrator.recipe, recipe)), None)
        if own is None:
            groups.append(own := [])
        own.append(case)
    return groups


def _alike(first: Recipe, second: Recipe) -> bool:
    # These decide how an input's columns are matched, and how a plugin is recognised.
    reading = ("named", "x_names", "input_dim", "input_columns", "marginal_bounds")
    return (
        first.difference(second, seeds=True) is None
        and all(getattr(first, name) == getattr(second, name) for name in reading)
        and (first.probe and first.probe[0]) == (second.probe and second.probe[0])
    )
