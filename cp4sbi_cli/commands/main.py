"""The `cp4sbi` command."""

import io
import sys
from typing import Annotated, Any

import typer

from cp4sbi_cli.commands import bench
from cp4sbi_cli.commands.calibrate import calibrate
from cp4sbi_cli.commands.evaluate import evaluate
from cp4sbi_cli.commands.help import SectionedCommand
from cp4sbi_cli.commands.inspect import inspect
from cp4sbi_cli.commands.pack import pack
from cp4sbi_cli.commands.region import region
from cp4sbi_cli.commands.repair import repair
from cp4sbi_cli.commands.score import score
from cp4sbi_cli.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Any option can also be set by a variable: --min-leaf by CP4SBI_MIN_LEAF. "
    "Exit codes: 0 done, 1 a gate failed, 2 bad usage or input, 3 anything else.",
)
# In the order of use: pack, repair, score, calibrate, region, evaluate, inspect; then bench.
for subcommand in (pack, repair, score, calibrate, region, evaluate, inspect):
    app.command(cls=SectionedCommand)(subcommand)
app.add_typer(bench.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cp4sbi {VERSION}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Credible regions that cover as often as they say, for simulation-based inference.

    Run score, calibrate, then region for your observations and evaluate to check.
    """


def _finish_options(group: Any) -> None:
    """Give every option its CP4SBI_ variable."""
    for subcommand in group.commands.values():
        if hasattr(subcommand, "commands"):
            _finish_options(subcommand)
        for option in subcommand.params:
            if flags := [flag for flag in option.opts if flag.startswith("--")]:
                option.envvar = "CP4SBI_" + flags[0][2:].upper().replace("-", "_")
                option.show_envvar = False


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Batch jobs often run in a locale that has no θ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    group = typer.main.get_command(app)
    _finish_options(group)
    group(prog_name="cp4sbi")
