"""Options that several commands share."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cp4sbi_cli.errors import InputError, log

if TYPE_CHECKING:
    from cp4sbi_cli.execution.options import Execution
    from cp4sbi_cli.posteriors.protocol import LoadOptions

_POSTERIOR, _RUNNING = "Posterior", "Running"

Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace existing files.", rich_help_panel="Output")
]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
Trust = Annotated[
    bool,
    typer.Option("--trust", help="Open pickles, which can run code.", rich_help_panel=_POSTERIOR),
]
Imports = Annotated[
    list[str] | None,
    typer.Option(
        "--import",
        metavar="MODULE",
        help="A module or .py file with classes that a pickle needs. Repeatable.",
        rich_help_panel=_POSTERIOR,
    ),
]
OwnScore = Annotated[
    str | None,
    typer.Option(
        "--score",
        metavar="FILE.py:NAME",
        help="Your own score, if the calibrator was made with one.",
        rich_help_panel=_POSTERIOR,
    ),
]
Alphas = Annotated[
    list[str] | None,
    typer.Option(
        "--alpha",
        metavar="A[,A…]",
        help="Levels other than the calibrator's: 0.32,0.05 gives 68% and 95%.",
    ),
]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--target",
        metavar="NAME",
        help="Only this region: joint, a or a,b. Repeatable.",
        show_default="all",
        rich_help_panel="Regions",
    ),
]


def numbers(option: str, texts: list[str] | None) -> tuple[float, ...]:
    """The values of an option that is repeated, comma-separated or both."""
    try:
        return tuple(float(part) for text in texts or () for part in text.split(","))
    except ValueError as error:
        raise InputError(f"{option} takes numbers separated by commas: {error}.") from error


@dataclass(frozen=True)
class PosteriorFlags:
    posterior: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A packed posterior, one saved by sbi, or file.py:name. "
            "Without it, the input must hold /draws.",
        ),
    ] = None
    trust: Trust = False
    imports: Imports = None
    device: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The device for what runs in torch.", rich_help_panel=_POSTERIOR
        ),
    ] = "cpu"

    def options(self, steps: int | None = None) -> "LoadOptions":
        from cp4sbi_cli.posteriors.protocol import LoadOptions

        return LoadOptions(self.trust, tuple(self.imports or ()), self.device, steps)


@dataclass(frozen=True)
class RunFlags:
    workers: Annotated[
        int | None,
        typer.Option(help="Processes.", show_default="all usable cores", rich_help_panel=_RUNNING),
    ] = None
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run on Dask: a scheduler's address or scheduler file.",
            rich_help_panel=_RUNNING,
        ),
    ] = None

    def options(self) -> "Execution":
        from cp4sbi_cli.execution.options import Execution

        return Execution(self.workers, self.scheduler, progress=log.isEnabledFor(logging.INFO))
