"""What an experiment is made of. The defaults are the paper's."""

import itertools
from dataclasses import dataclass, fields

from cp4sbi_cli import limits
from cp4sbi_cli.bench.tasks import task_named
from cp4sbi_cli.bench.training import check_estimator
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.methods.protocol import check_share
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.methods.table import METHODS
from cp4sbi_cli.scores.recipe import FEWEST_DRAWS

_MODIFIERS = ("split", "cross-fit", "learn-from")
REPAIR = "repair"
_SMALLEST_BUDGET, _LARGEST_BUDGET, _MOST_REPEATS = 100, 10_000_000, 10_000


def check_range(option: str, value: int, least: int, most: int) -> None:
    """Refuse a count outside its range."""
    if not least <= value <= most:
        raise InputError(f"{option} is {value:,}; it must be from {least:,} to {most:,}.")


@dataclass(frozen=True)
class Sizes:
    """The settings that everything in one cache must share."""

    draws: int = 1000  # from the trained posterior, and from the true one
    test_rows: int = 2000
    observations: int = 500  # with draws from their true posteriors, unless they are sbibm's ten
    max_epochs: int | None = None

    def __post_init__(self) -> None:
        check_range("--draws", self.draws, FEWEST_DRAWS, 10_000)
        check_range("--test-rows", self.test_rows, 1, _LARGEST_BUDGET)
        check_range("--observations", self.observations, 1, 10_000)
        if self.max_epochs is not None:
            check_range("--max-epochs", self.max_epochs, 1, limits.ROWS)

    def as_options(self) -> str:
        """The options of `bench run` that ask for these sizes."""
        values = {f.name.replace("_", "-"): getattr(self, f.name) for f in fields(self)}
        return " ".join(f"--{name} {value}" for name, value in values.items() if value)


@dataclass(frozen=True)
class Variant:
    """A method, perhaps with a repair or the option of `calibrate` that picks its learning rows."""

    method: str
    modifier: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Variant":
        """Read "locart" or "locart+learn-from"."""
        method, plus, modifier = text.partition("+")
        if method not in METHODS:
            raise InputError(f"--method is {text!r}; choose from {', '.join(METHODS)}.")
        allowed = [m for m in _MODIFIERS if m.replace("-", "_") in METHODS[method].options]
        allowed.append(REPAIR)
        if plus and modifier not in allowed:
            choices = ", ".join([method, *(f"{method}+{m}" for m in allowed)])
            raise InputError(f"--method is {text!r}; choose from {choices}.")
        return cls(method, modifier or None)

    def __str__(self) -> str:
        return self.method if self.modifier is None else f"{self.method}+{self.modifier}"


@dataclass(frozen=True)
class Unit:
    """One trained posterior: the piece of work that is cached and sharded."""

    task: str
    estimator: str
    budget: int  # simulations in all: four fifths train, one fifth calibrates
    posterior: int  # its number, which sets its seeds

    @property
    def calibration_rows(self) -> int:
        return self.budget // 5

    @property
    def training_rows(self) -> int:
        return self.budget - self.calibration_rows

    def __str__(self) -> str:
        return f"{self.task}/{self.estimator}-{self.budget}/posterior-{self.posterior}"


@dataclass(frozen=True)
class Design:
    """Tasks × estimators × budgets × posteriors × calibration sets × methods."""

    tasks: tuple[str, ...]
    estimators: tuple[str, ...]
    budgets: tuple[int, ...]
    variants: tuple[Variant, ...]
    posteriors: int
    sets: int  # calibration sets for each posterior
    first: int = 0  # the first posterior's number
    alpha: float = 0.1
    volumes: bool = False  # measure them beyond two dimensions too

    def __post_init__(self) -> None:
        check_share("--alpha", self.alpha)
        for task in self.tasks:
            task_named(task)
        for estimator in self.estimators:
            check_estimator(estimator)
        for budget in self.budgets:
            check_range("--budget", budget, _SMALLEST_BUDGET, _LARGEST_BUDGET)
        check_range("--posteriors", self.posteriors, 1, _MOST_REPEATS)
        check_range("--sets", self.sets, 1, _MOST_REPEATS)
        check_range("--first", self.first, 0, limits.ROWS)
        for unit in self.units():
            where = f"A fifth of --budget {unit.budget}"
            supported_rank(unit.calibration_rows, self.alpha, None, where)

    @property
    def repaired(self) -> list[Variant]:
        return [variant for variant in self.variants if variant.modifier == REPAIR]

    def units(self) -> list[Unit]:
        numbers = range(self.first, self.first + self.posteriors)
        product = itertools.product(self.estimators, self.budgets, self.tasks, numbers)
        return [Unit(task, estimator, budget, k) for estimator, budget, task, k in product]
