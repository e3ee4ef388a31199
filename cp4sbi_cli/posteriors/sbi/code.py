"""Pickles that carry the classes and functions which another process could not import.

Bytecode runs only in the Python that compiled it, so its source goes along where that is known.
"""

import ast
import io
import linecache
import marshal
import platform
from collections.abc import Iterator
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle

from cp4sbi_cli.errors import InputError

# Of the code that was unpickled here, should it be pickled again.
_SOURCES: WeakKeyDictionary[CodeType, str | None] = WeakKeyDictionary()


def dumps(value: Any) -> bytes:
    """Pickle whatever was defined in a notebook, a script or a function with its code."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=4).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.CloudPickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            compiled = (platform.python_version(), MAGIC_NUMBER, marshal.dumps(value))
            return load_code, (*compiled, _source(value), value.co_qualname, value.co_firstlineno)
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and reduced[0].__name__ == "_make_skeleton_class":
            # With its tracking id, unpickling would overwrite the methods of the user's own class.
            make, arguments, *rest = reduced
            return make, (*arguments[:4], None, *arguments[5:]), *rest
        return reduced


def _source(code: CodeType) -> str | None:
    """The top-level statement that holds the code, on the lines where it stood."""
    if code in _SOURCES:
        return _SOURCES[code]
    lines = linecache.getlines(code.co_filename)
    try:
        statements = ast.parse("".join(lines)).body
    except SyntaxError:
        return None
    start = 0
    for statement in statements:
        end = statement.end_lineno or 0
        if code.co_firstlineno <= end:
            return "\n" * start + "".join(lines[start:end])
        start = end
    return None


def load_code(
    python: str, magic: bytes, compiled: bytes, source: str | None, name: str, line: int
) -> CodeType:
    """Packed files call this by its name and module, which therefore must not change."""
    if magic == MAGIC_NUMBER:
        found = [marshal.loads(compiled)]
    else:
        within = _nested(compile(source or "", "<packed posterior>", "exec"))
        found = [code for code in within if (code.co_qualname, code.co_firstlineno) == (name, line)]
    if len(found) != 1:
        raise InputError(
            f"its {name} was compiled by Python {python}, and the source is not known. Use that "
            "Python, or define it in a file and pack again"
        )
    _SOURCES[found[0]] = source
    return found[0]


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
