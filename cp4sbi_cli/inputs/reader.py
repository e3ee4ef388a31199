"""The way in: any input, opened as Rows."""

import contextlib
import logging
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.formats.detection import open_tree
from cp4sbi_cli.inputs.formats.numerals import typed_numbers
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.pairing import Found, gather
from cp4sbi_cli.inputs.parts import Part, build_part
from cp4sbi_cli.inputs.request import Request
from cp4sbi_cli.inputs.rows import Expected, Role, Rows, Source
from cp4sbi_cli.inputs.sources import source_paths, source_tree
from cp4sbi_cli.inputs.stacking import StackedRows, aligned
from cp4sbi_cli.inputs.unused import report_unused
from cp4sbi_cli.storage.hdf5 import allow_open_files

__all__ = ["open_rows", "source_paths", "typed_observation"]


class _Typed(dict[str, np.ndarray]):
    """An observation from the command line."""


@contextlib.contextmanager
def open_rows(
    source: Source, role: Role, expected: Expected, options: ReadOptions
) -> Iterator[Rows]:
    """Open an input. Where its form leaves a doubt, the error names the option that settles it."""
    if isinstance(source, _Typed):
        # The options describe files; a command may read both.
        label, options = "--x", ReadOptions()
    else:
        label = "the arrays"
    request = Request(role, expected, options)
    with contextlib.ExitStack() as stack:
        if paths := source_paths(source):
            roots = [open_tree(path, options, stack) for path in _distinct(paths)]
        else:
            roots = [source_tree(label, source, request)]
        with _notes_once():
            files = gather(roots, request)
            parts = _parts(files, request)
        report_unused(zip(files, parts, strict=True), request)
        yield StackedRows(parts, expected)


def typed_observation(text: str) -> Source:
    """One observation from text such as "0.1,-0.3"."""
    return _Typed(x=typed_numbers(text)[None])


@contextlib.contextmanager
def _notes_once() -> Iterator[None]:
    """Of a thousand files of one form, only the first gets the notes on how it is read."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        gist = re.sub(r"^\S+|\d[\d,]*", "", record.getMessage())
        new = record.levelno > logging.INFO or gist not in seen
        seen.add(gist)
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _distinct(paths: list[Path]) -> list[Path]:
    limits.check("The number of input files", len(paths), limits.FILES)
    allow_open_files(len(paths))
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice. Its rows would count double: give it once.")
        seen.add(real)
    return paths


def _parts(files: list[Found], request: Request) -> list[Part]:
    first = build_part(files[0].label, files[0].variables, request)
    # What the first file has settled needs no settling in the others.
    expected, theta, x = request.expected, first.fields.get("theta"), first.fields.get("x")
    if theta is not None and expected.names is None and "draws" not in first.fields:
        expected = replace(expected, names=theta.names)
    if x is not None:
        shape = x.shape if expected.x_shape is None else expected.x_shape
        expected = replace(expected, x_shape=shape, x_names=x.names)
    later = replace(request, expected=expected)
    mirrored = any(field.layout.row_axis for field in (theta, x) if field is not None)
    rest = [_mirrored(file) if mirrored else file for file in files[1:]]
    return [
        first,
        *(aligned(build_part(file.label, file.variables, later), first) for file in rest),
    ]


def _mirrored(file: Found) -> Found:
    """After a file with reversed axes, a square array is not taken to have its rows first."""
    variables = {kind: replace(v, major="columns") for kind, v in file.variables.items()}
    return replace(file, variables=variables)
