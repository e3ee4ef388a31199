"""One pass over θ and x before any work: drop failed simulations, refuse impossible rows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.rows import Block, Rows
from cp4sbi_cli.inputs.suspicions import SetChecks
from cp4sbi_cli.posteriors.protocol import Prior

_BLOCK_VALUES = 2**20
_FLOAT32 = np.finfo(np.float32)


@dataclass(frozen=True)
class Screened:
    """The rows that can be used."""

    kept: Array  # increasing int64 row numbers
    dropped: int  # simulations whose x is not finite
    # Doubts about the guarantee, logged already. Each makes sense without the input's name.
    caveats: tuple[str, ...] = ()


def screen(
    rows: Rows,
    *,
    simulations: bool,
    prior: Prior | None,
    columns: Sequence[int] | None,
    nan_padding: bool,
) -> Screened:
    """Check every row. `columns` are those of θ that the prior is over, in its order.

    Only simulations are dropped: a real observation that cannot be used is an error.
    """
    info = rows.info
    prior = prior if columns is not None and info.has_theta else None
    checks = SetChecks(info, prior, columns or ()) if simulations and info.has_theta else None
    failed, outside = np.zeros(info.n, bool), np.zeros(info.n, bool)
    for block in _blocks(rows):
        failed[block.row] = _failed(block.x.reshape(len(block.row), -1), nan_padding)
        if block.theta is not None:
            _check_theta(rows, block.row, block.theta)
            if prior is not None:
                outside[block.row] = _outside(block.theta[:, list(columns or ())], prior)
            if checks is not None:
                checks.add(block.row, block.theta, block.x)
    if failed.any() and not simulations:
        raise InputError(
            f"{_first(rows, failed)} has an x that is NaN or infinite. Correct it or remove it."
        )
    caveats = [*info.caveats, *_logged(rows, checks.padding() if checks else ())]
    if prior is not None and outside.any():
        _report_outside(rows, outside, prior, list(columns or ()), simulations)
    if failed.all():
        raise InputError(f"{info.label}: x is NaN or infinite in every row. Check the simulator.")
    caveats += _logged(rows, checks.sample() if checks else ())
    if dropped := int(failed.sum()):
        log.warning(
            f"{info.label}: dropped {dropped:,} of {info.n:,} simulations whose x is NaN or "
            "infinite. Coverage will be for valid simulations only."
        )
    return Screened(np.flatnonzero(~failed).astype(np.int64), dropped, tuple(caveats))


def _logged(rows: Rows, caveats: Iterable[str]) -> Iterator[str]:
    for caveat in caveats:
        log.warning(f"{rows.info.label}: {caveat}")
        yield caveat


def _blocks(rows: Rows) -> Iterator[Block]:
    info = rows.info
    step = max(_BLOCK_VALUES // max(math.prod(info.x_shape) + (info.dim or 0), 1), 1)
    for start in range(0, info.n, step):
        yield rows.read(np.arange(start, min(start + step, info.n)), draws=False)


def _failed(x: Array, nan_padding: bool) -> Array:
    """(B, m) → (B,). Even where NaN is padding, a row of nothing else has no data."""
    if nan_padding and x.size:
        return np.logical_or(np.isinf(x).any(axis=1), np.isnan(x).all(axis=1))
    return np.logical_not(np.isfinite(x).all(axis=1))


def _check_theta(rows: Rows, numbers: Array, theta: Array) -> None:
    bad = ~(np.abs(theta) <= _FLOAT32.max)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        value = theta[row, column]
        why = "too large for float32. Rescale it" if np.isfinite(value) else "not finite. Remove it"
        raise InputError(
            f"{rows.locate(numbers[row])} has {_name(rows, column)} = {value:g}, which is {why}."
        )


def _outside(theta: Array, prior: Prior) -> Array:
    """(B, d) → (B,) whether θ is outside the support by more than rounding explains."""
    outside = ~prior.contains(theta)
    if outside.any():
        moved = theta[outside]
        for bound, inward in ((prior.low, 1), (prior.high, -1)):
            finite = np.where(np.isfinite(bound), bound, 0).astype(np.float64)
            slack = np.maximum(2 * float(_FLOAT32.eps) * np.abs(finite), float(_FLOAT32.tiny))
            with np.errstate(over="ignore"):
                rounded = (np.abs(moved - bound) <= slack) | (moved == bound.astype(np.float16))
            moved = np.where(rounded, finite + inward * slack, moved)
        outside[outside] = ~prior.contains(moved)
    return outside


def _report_outside(
    rows: Rows, outside: Array, prior: Prior, columns: list[int], simulations: bool
) -> None:
    theta = rows.read(np.flatnonzero(outside)[:1], draws=False).theta
    assert theta is not None
    point = theta[0, columns]
    excess = np.maximum(prior.low - point, point - prior.high)
    i, detail = int(excess.argmax()), ""
    if excess[i] > 0:
        bounds = f"[{prior.low[i]:g}, {prior.high[i]:g}]"
        detail = f": {_name(rows, columns[i])} = {point[i]:.8g} is not in {bounds}"
    message = f"{_first(rows, outside)} has θ outside the posterior's prior{detail}."
    if not simulations:
        log.warning(f"{message} No region can contain it.")
        return
    raise InputError(
        f"{message} Check that the simulations come from the prior that the posterior was "
        "trained with, and that the columns are in its order."
    )


def _first(rows: Rows, marked: Array) -> str:
    others = int(marked.sum()) - 1
    return rows.locate(int(marked.argmax())) + (f" (like {others:,} more)" if others else "")


def _name(rows: Rows, column: int) -> str:
    return rows.info.names[column] if rows.info.names else f"theta{column}"
