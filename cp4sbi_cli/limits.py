"""Sizes past which input is refused, before anything is allocated. See docs/inputs.md."""

from cp4sbi_cli.errors import InputError

ROWS = 100_000_000
DIMENSIONS = 1_000
X_VALUES = 50_000_000
DRAWS = 1_000_000
DRAW_VALUES = 50_000_000
TARGETS = 1_000
GROUPS = 100
EXPRESSION_LENGTH = 1_000
EXPRESSION_DEPTH = 100
GRID_CELLS = 20_000_000
SEARCH_DIMENSIONS = 100
LEVELS = 100
POINTS = 1_000_000
SOLVER_STEPS = 10_000
WORKERS = 1_024
FILES = 10_000
OBJECTS = 10_000
TEXT_BYTES = 256 * 2**20
CHUNK_BYTES = 2**30
STORED_BYTES = 16 * 2**30


def check(what: str, size: int, limit: int) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise InputError(f"{what} is {size:,}; the limit is {limit:,}.")
