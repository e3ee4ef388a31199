"""Help in plain sections. Typer's boxed help takes longer to import than all the rest of it."""

import re
from typing import Any

from typer.core import TyperCommand

# These follow a command's own sections.
_SHARED = ("Posterior", "Output", "Running", "Reading input")
_VALUES = {"path": "FILE", "int": "N", "integer": "N", "float": "X"}


class SectionedCommand(TyperCommand):
    """Lists the everyday options, then each other under its `rich_help_panel`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            # Some versions of Typer escape a bracket, and all put a default in words in more.
            text = re.sub(r"\[default: \((.*)\)]", r"[default: \1]", record[1].replace(r"\[", "["))
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((_argument(parameter), text))
            else:
                panel = getattr(parameter, "rich_help_panel", None)
                heading = panel if isinstance(panel, str) else "Options"
                sections.setdefault(heading, []).append((_option(parameter, record[0]), text))
        for heading in sorted(sections, key=lambda h: _SHARED.index(h) if h in _SHARED else -1):
            if sections[heading]:
                with formatter.section(heading):
                    formatter.write_dl(sections[heading], col_max=24)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.get_params(ctx) if p.param_type_name == "argument"]
        names = [_argument(p) if p.required else f"[{_argument(p)}]" for p in arguments]
        return [*names, "[OPTIONS]"]


def _argument(parameter: Any) -> str:
    return parameter.name.upper() + "..." * (parameter.nargs == -1)


def _option(parameter: Any, usual: str) -> str:
    """Its flags, and what it takes in a user's words rather than Python's."""
    flags = ", ".join(sorted(parameter.opts, key=len))
    if parameter.is_flag:
        return flags
    # Typer's versions keep the type in different places, but all end their `usual` line with it.
    kind = re.sub(r"list\[|[<>\[\]]", "", usual.split()[-1])
    choices = kind if "|" in kind else ""
    return f"{flags} {parameter.metavar or choices or _VALUES.get(kind.lower(), 'TEXT')}"
