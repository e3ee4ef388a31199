"""Reading the usual values of options without Typer.

Newer versions of Typer pass every value through pydantic, which takes a fifth of our start-up to
import. They still get all that is unusual or wrong, so the messages are theirs.
"""

import contextlib
from enum import EnumType
from pathlib import Path
from typing import Any, get_args, get_origin


def read_plainly(option: Any) -> None:
    """For an option with no limits, checks or callback of Typer's."""
    kind = getattr(getattr(option, "type_descriptor", None), "annotation", None)
    several = get_origin(kind) is list
    item = get_args(kind)[0] if several else kind
    if item not in (str, int, float, Path) and not isinstance(item, EnumType):
        return
    by_typer = option.process_value

    def process_value(ctx: Any, value: Any) -> Any:
        if value is None and not option.required:
            return () if several else None
        with contextlib.suppress(ValueError):
            if several and isinstance(value, list | tuple) and value:
                return [item(one) for one in value]
            if not several and isinstance(value, str | item):
                return item(value)
        return by_typer(ctx, value)

    option.process_value = process_value
