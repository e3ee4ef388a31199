"""The `cp4sbi` command."""

import atexit
import gc
import importlib
import io
import sys
from typing import Annotated, Any

import typer

from cp4sbi_cli.commands.help import SectionedCommand
from cp4sbi_cli.commands.values import read_plainly
from cp4sbi_cli.version import VERSION

# In the order of use. Each is a module here, with a function of its name or a Typer `app`.
_COMMANDS = (
    "pack",
    "repair",
    "propose",
    "score",
    "calibrate",
    "region",
    "evaluate",
    "inspect",
    "bench",
)
_HELP = ["-h", "--help"]


def _app(first_word: str) -> typer.Typer:
    """With only the command that is asked for, since each takes time to set up."""
    app = typer.Typer(
        callback=_about,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": _HELP, "max_content_width": 100},
        epilog="Any option can also be set by a variable: --min-leaf by CP4SBI_MIN_LEAF. "
        "Exit codes: 0 done, 1 a gate failed, 2 bad usage or input, 3 anything else.",
    )
    for name in [first_word] if first_word in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"{__package__}.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app)
        else:
            app.command(cls=SectionedCommand)(getattr(module, name))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cp4sbi {VERSION}")
        raise typer.Exit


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


def _finish_options(command: Any) -> None:
    """Give every option its CP4SBI_ variable, and the short way of reading its value."""
    # Left as None, it would be read the long way.
    command.get_help_option(typer.Context(command, help_option_names=_HELP)).default = False
    for subcommand in getattr(command, "commands", {}).values():
        _finish_options(subcommand)
        for option in subcommand.params:
            read_plainly(option)
            if flags := [flag for flag in option.opts if flag.startswith("--")]:
                option.envvar = "CP4SBI_" + flags[0][2:].upper().replace("-", "_")
                option.show_envvar = False


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Batch jobs often run in a locale that has no θ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports make many objects and no garbage, so collecting them, or at exit, only costs time.
    # A command turns the collector on again once its step is imported.
    atexit.register(gc.freeze)
    gc.disable()
    try:
        group = typer.main.get_command(_app("".join(sys.argv[1:2])))
        _finish_options(group)
        group(prog_name="cp4sbi")
    finally:
        gc.unfreeze()
        gc.enable()
