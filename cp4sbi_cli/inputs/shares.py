"""How much of a large input one shard reads: its share, and what every shard can afford."""

import numpy as np

from cp4sbi_cli.inputs.rows import RowsInfo

_WHOLE_VALUES = 2**22  # of an array that every shard reads whole
_LARGE_BYTES = 64 * 2**20
_RUNS, _RUN_VALUES = 8, 2**15


def share_of(info: RowsInfo, index: int, shards: int) -> range | None:
    """A shard's rows, valid or not. None where the input is read whole, and divided after."""
    if not 1 < shards <= info.n or info.n * info.row_bytes <= _LARGE_BYTES:
        return None
    return range(index * info.n // shards, (index + 1) * info.n // shards)


def sample_of(n: int, width: int) -> list[range]:
    """Runs from the first row to the last that stand for n rows of `width` values.

    >>> sample_of(15, 10**6)[-2:], sample_of(15, 10)
    ([range(12, 13), range(14, 15)], [range(0, 15)])
    """
    length = max(_RUN_VALUES // max(width, 1), 1)
    if n * width <= _WHOLE_VALUES or n <= _RUNS * length:
        return [range(n)]
    starts = np.arange(_RUNS) * (n - length) // (_RUNS - 1)
    return [range(start, start + length) for start in starts.tolist()]
