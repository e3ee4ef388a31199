"""The options of every command that reads simulations or observations."""

import re
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from cp4sbi_cli.inputs.options import Axes, Decimal, Header, ReadOptions, Weights


def _option(flag: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="Reading input")


@dataclass(frozen=True)
class ReadFlags:
    """One field per flag. None of them is needed unless a message asks for it."""

    theta_key: Annotated[str | None, _option("--theta-key", "Where θ is stored.", "KEY")] = None
    x_key: Annotated[str | None, _option("--x-key", "Where x is stored.", "KEY")] = None
    draws_key: Annotated[
        str | None, _option("--draws-key", "Where the posterior's draws are stored.", "KEY")
    ] = None
    reference_key: Annotated[
        str | None, _option("--reference-key", "Where the reference draws are stored.", "KEY")
    ] = None
    theta_columns: Annotated[
        str | None, _option("--theta-columns", "The columns that are θ, in order.", "A,B")
    ] = None
    x_columns: Annotated[
        str | None, _option("--x-columns", "The columns that are x, in order.", "A,B")
    ] = None
    axes: Annotated[Axes | None, _option("--axes", "Axis order of θ and x.")] = None
    draws_axes: Annotated[
        str | None,
        _option(
            "--draws-axes",
            "Axis order of draws: N rows, S draws, D parameters; SSD for a chain.",
            "NSD",
        ),
    ] = None
    reference_axes: Annotated[
        str | None, _option("--reference-axes", "The same, for reference draws.", "NSD")
    ] = None
    weights: Annotated[Weights | None, _option("--weights", "What to do with weighted draws.")] = (
        None
    )
    encoding: Annotated[
        str | None, _option("--encoding", "Encoding of a text file, such as cp1253.", "NAME")
    ] = None
    decimal: Annotated[Decimal | None, _option("--decimal", "Decimal mark of a text file.")] = None
    header: Annotated[
        Header | None, _option("--header", "Whether a text file's first row names the columns.")
    ] = None

    def options(self) -> ReadOptions:
        """The same settings, as the reader takes them."""
        parsed: dict[str, Any] = {
            "theta_columns": _columns(self.theta_columns),
            "x_columns": _columns(self.x_columns),
            "draws_axes": _order(self.draws_axes),
            "reference_axes": _order(self.reference_axes),
        }
        return ReadOptions(**(asdict(self) | parsed))


def _columns(text: str | None) -> tuple[str, ...] | None:
    return None if text is None else tuple(name.strip() for name in text.split(","))


def _order(text: str | None) -> str | None:
    return None if text is None else re.sub(r"[\s,()]", "", text).upper()
