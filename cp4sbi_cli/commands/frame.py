"""What every command shares: its common flags, where its output goes, and its exit code."""

import contextlib
import functools
import gc
import inspect
import json
import logging
import math
import os
import shlex
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn, get_args, get_origin

import typer

import cp4sbi_cli
from cp4sbi_cli.errors import InputError, log

if TYPE_CHECKING:
    from rich.console import Console

_PANEL = "Output"


@dataclass(frozen=True)
class Outcome:
    """A command's result, for programs and for people."""

    document: dict[str, Any]  # for --json; NaN and infinity become null
    show: Callable[["Console"], None]  # the console reads no markup: names stay text
    exit_code: int = 0


@dataclass(frozen=True)
class _CommonFlags:
    json: Annotated[
        bool, typer.Option("--json", help="Print one JSON document.", rich_help_panel=_PANEL)
    ] = False
    quiet: Annotated[
        bool,
        typer.Option("--quiet", "-q", help="No progress or notes.", rich_help_panel=_PANEL),
    ] = False
    debug: Annotated[
        bool, typer.Option("--debug", help="Show a traceback on error.", rich_help_panel=_PANEL)
    ] = False


def command(function: Callable[..., Outcome]) -> Callable[..., None]:
    """Make a Typer command. Each field of a dataclass parameter becomes a flag of its own."""
    own = list(inspect.signature(function).parameters.values())
    groups: dict[str, Any] = {p.name: p.annotation for p in own if is_dataclass(p.annotation)}
    groups["common"] = _CommonFlags
    flat = [p.replace(kind=p.KEYWORD_ONLY) for p in own if p.name not in groups]
    for group in groups.values():
        members = inspect.signature(group).parameters.values()
        flat += [p.replace(kind=p.KEYWORD_ONLY) for p in members]
    flat = [p.replace(annotation=_with_enum(p.annotation)) for p in flat]

    @functools.wraps(function)
    def run(**values: Any) -> None:
        values = {name: v.value if isinstance(v, Enum) else v for name, v in values.items()}
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in fields(group)})
        common = values.pop("common")
        _run(function.__name__, functools.partial(function, **values), common)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def _with_enum(annotation: Any) -> Any:
    """`Literal[…] | None` as an enumeration, the only choice that older versions of Typer take."""
    kind, *options = get_args(annotation)
    literal = next((one for one in get_args(kind) if get_origin(one) is Literal), None)
    if literal is None:
        return annotation
    choice: Any = Enum("Choice", {word: word for word in get_args(literal)})  # type: ignore[misc]
    return Annotated[choice | None, *options]


def strict(value: Any) -> Any:
    """A value made of what strict JSON allows."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(name: str, work: Callable[[], Outcome], flags: _CommonFlags) -> None:
    # One thread per process is fastest for our small products, and quickest to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from cp4sbi_cli.storage.provenance import command_line

    command_line.set(shlex.join(["cp4sbi", *sys.argv[1:]]))
    messages = _Messages()
    try:
        with _supervised(messages, flags.quiet):
            getattr(cp4sbi_cli, name, None)  # imports the step
            gc.freeze()
            gc.enable()
            outcome = work()
        _print(outcome, messages.warnings, flags.json)
    except (Exception, KeyboardInterrupt) as error:
        _fail(error, flags.debug)
    raise typer.Exit(outcome.exit_code)


def _print(outcome: Outcome, warnings: list[str], as_json: bool) -> None:
    if as_json:
        document = strict({**outcome.document, "warnings": warnings})
        print(json.dumps(document, allow_nan=False, indent=2))
    else:
        from cp4sbi_cli.reports.terminal import plain_console

        outcome.show(plain_console())


class _Messages(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.WARNING:
            if text in self.warnings:
                return
            self.warnings.append(text)
            text = f"warning: {text}"
        _tell(text)


def _tell(text: str) -> None:
    """A terminal would fold a long line in the middle of a word; a log keeps it whole."""
    if sys.stderr.isatty():
        from cp4sbi_cli.reports.terminal import wrap

        width = shutil.get_terminal_size().columns
        text = "\n".join(part for line in text.splitlines() for part in wrap(line, width, "", "  "))
    print(text, file=sys.stderr)


@contextlib.contextmanager
def _supervised(messages: _Messages, quiet: bool) -> Iterator[None]:
    """Messages and stray prints go to stderr, and SIGTERM cleans up as Ctrl-C does."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        stack.callback(log.setLevel, log.level)
        stack.callback(setattr, log, "propagate", log.propagate)
        stack.callback(log.removeHandler, messages)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        log.propagate = False
        log.addHandler(messages)
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield


def _fail(error: BaseException, debug: bool) -> NoReturn:
    if debug:
        traceback.print_exception(error)
    if isinstance(error, InputError | OSError):
        message = str(error)
    elif isinstance(error, KeyboardInterrupt):
        message = " ".join(["Interrupted.", *getattr(error, "__notes__", [])])
    elif isinstance(error, MemoryError):
        message = "Out of memory. Ask for fewer draws, samples or grid cells, or for more memory."
    else:
        message = f"{type(error).__name__}: {error} (--debug shows the traceback)"
    _tell(f"error: {message}")
    raise typer.Exit(2 if isinstance(error, InputError) else 3)
