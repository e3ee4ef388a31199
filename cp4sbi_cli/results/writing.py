"""Several files that appear together, or not at all."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.storage.atomic import check_output, replacing

# A path, and its contents in parts.
File = tuple[PathLike, Iterable[str | bytes]]


def check_outputs(outputs: Sequence[PathLike], force: bool, inputs: Sequence[PathLike]) -> None:
    for path in outputs:
        check_output(path, force, inputs)
    for first, second in itertools.combinations(map(Path, outputs), 2):
        if first.resolve() == second.resolve():
            raise InputError(f"{second} is given twice, for two outputs. Give each its own file.")


def write_files(files: Iterable[File], force: bool) -> None:
    with contextlib.ExitStack() as stack:
        for path, parts in files:
            with stack.enter_context(replacing(path, force)).open("wb") as file:
                # A path that is quoted in a report need not be valid Unicode.
                file.writelines(
                    part.encode(errors="backslashreplace") if isinstance(part, str) else part
                    for part in parts
                )
