"""One pass over the rows before any work: drop failed simulations, refuse impossible rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.draw_checks import DrawScan
from cp4sbi_cli.inputs.names import listed
from cp4sbi_cli.inputs.precision import FLOAT32_MAX, LARGEST, RoundingCheck, diverged, sizes
from cp4sbi_cli.inputs.rows import Block, Rows, first_of
from cp4sbi_cli.inputs.shares import sample_of
from cp4sbi_cli.inputs.suspicions import SetChecks
from cp4sbi_cli.posteriors.protocol import Prior

_BLOCK_VALUES = 2**20
_FLOAT32 = np.finfo(np.float32)


@dataclass(frozen=True)
class Screened:
    """The rows that can be used."""

    kept: Array  # increasing int64 row numbers
    dropped: int  # failed simulations: x is not finite or has diverged, or draws are unfilled
    # Doubts about the guarantee, logged already. Each makes sense without the input's name.
    caveats: tuple[str, ...] = ()
    x_needs_float64: bool = False  # x is read as float64, and float32 would have blurred it


def screen(
    rows: Rows,
    *,
    simulations: bool,
    prior: Prior | None,
    columns: Sequence[int] | None,
    nan_padding: bool,
    draw_columns: Sequence[int] | None = None,
    network: bool = False,
    known_x: Sequence[float] | None = None,
    share: range | None = None,
) -> Screened:
    """Check every row. Only simulations are dropped: an unusable observation is an error.

    `columns` and `draw_columns` are those of θ and of the stored draws that the prior is over,
    in its order. `network` says that the posterior works in float32. `known_x` is a
    calibration row's. With a `share`, only its rows are kept or dropped, and only its draws read.
    """
    info = rows.info
    modelled = list(columns or ()) if info.has_theta else []
    if modelled and (others := [c for c in range(info.dim or 0) if c not in modelled]):
        names = listed([_name(rows, column) for column in others])
        log.info(f"{info.label}: not using {names}, which the posterior does not model.")
    scan = _Scan(rows, prior if modelled else None, modelled, simulations, nan_padding)
    scan.refuse_large_theta(network)
    failed = scan.failed()
    caveats = [*info.caveats, *_logged(rows, scan.checks.padding() if scan.checks else ())]
    if prior is not None and scan.outside.any():
        _report_outside(rows, scan.outside, prior, modelled, simulations)
    caveats += _logged(rows, scan.checks.sample() if scan.checks else ())
    if failed.any():
        log.warning(
            f"{info.label}: dropped {failed.sum():,} of {info.n:,} simulations whose x is NaN or "
            f"infinite{scan.divergence}. Coverage will be for valid simulations only."
        )
    other = None if known_x is None else np.array(known_x)
    blurred = scan.x_rounding.blurred(~failed, other)
    caveats += _logged(rows, scan.rounding(blurred, ~failed, network))
    own = np.arange(info.n) if share is None else np.arange(share.start, share.stop)
    if failed[own].all():
        raise InputError(
            f"{info.label}: in rows {own[0]:,}–{own[-1]:,}, which are this shard's, every x is NaN "
            "or infinite. Remove them, or use fewer shards."
        )
    if info.n_draws or (info.dim and not info.has_theta):
        draws = DrawScan(rows, own[~failed[own]], prior, draw_columns)
        caveats += _logged(rows, draws.caveats(simulations))
        failed |= draws.unfilled
    fine = blurred is not None or bool((scan.x_sizes[~failed] > FLOAT32_MAX).any())
    kept = own[~failed[own]].astype(np.int64)
    return Screened(kept, len(own) - len(kept), tuple(caveats), fine and info.x_dtype == "float64")


def screen_share(rows: Rows, share: range | None, screening: Callable[..., Screened]) -> Screened:
    """`screening` is `screen` with its options. Large θ and x are checked in the share alone."""
    info, width = rows.info, math.prod(rows.info.x_shape)
    sample = sample_of(info.n, width + (info.dim or 0))
    if share is None or len(sample) == 1:
        return screening(rows, share=share)
    own = screening(rows.window(share))
    where = f"In rows {share[0]:,}–{share[-1]:,}, numbered from 0: "
    caveats = tuple(text if text in info.caveats else where + text for text in own.caveats)
    # It is a part of the recipe, so every shard must find it from the same rows.
    fine = info.x_dtype == "float64" and _needs_float64(
        np.vstack([rows.read(np.array(run), draws=False).x.reshape(-1, width) for run in sample])
    )
    return Screened(own.kept + share.start, own.dropped, caveats, fine)


def _needs_float64(x: Array) -> bool:
    """(B, m), of which some rows may have failed."""
    usable, check = ~(_missing(x, nan_padding=True) | diverged(sizes(x))), RoundingCheck(*x.shape)
    check.add(np.arange(len(x)), x)
    return check.blurred(usable) is not None or bool((sizes(x)[usable] > FLOAT32_MAX).any())


def first_valid(rows: Rows, nan_padding: bool) -> Block:
    """One simulation to try the posterior on."""
    for block in _blocks(rows):
        x = block.x.reshape(len(block.row), -1)
        valid = ~(_missing(x, nan_padding) | diverged(sizes(x)))
        if valid.any():
            return rows.read(block.row[valid][:1])
    raise InputError(f"{rows.info.label}: no simulation has a finite x.")


class _Scan:
    """What one pass over θ and x shows."""

    def __init__(
        self,
        rows: Rows,
        prior: Prior | None,
        columns: list[int],
        simulations: bool,
        nan_padding: bool,
    ) -> None:
        info = rows.info
        self._rows, self._columns, self._simulations = rows, columns, simulations
        self.checks = SetChecks(info, prior, columns) if simulations and info.has_theta else None
        self._missing, self.outside = np.zeros((2, info.n), bool)
        self.x_sizes, self._theta_sizes = np.zeros((2, info.n))
        self.x_rounding = RoundingCheck(info.n, math.prod(info.x_shape))
        self._theta_rounding = RoundingCheck(info.n, len(columns))
        for block in _blocks(rows):
            x = block.x.reshape(len(block.row), -1)
            self._missing[block.row], self.x_sizes[block.row] = _missing(x, nan_padding), sizes(x)
            self.x_rounding.add(block.row, x)
            if block.theta is None:
                continue
            _check_theta(rows, block, ~np.isfinite(block.theta), "not finite. Remove it")
            theta = block.theta[:, columns]
            self._theta_sizes[block.row] = sizes(theta)
            self._theta_rounding.add(block.row, theta)
            if prior is not None:
                self.outside[block.row] = _outside(theta, prior)
            if self.checks is not None:
                self.checks.add(block.row, block.theta, x)

    def refuse_large_theta(self, network: bool) -> None:
        """Refuse a θ that the posterior cannot be asked about."""
        limit = FLOAT32_MAX if network else LARGEST
        stray = diverged(self._theta_sizes)
        if (large := stray | (self._theta_sizes > limit)).any():
            block = self._rows.read(np.flatnonzero(large)[:1], draws=False)
            assert block.theta is not None
            why = "too large for float32" if network or stray.any() else "too large to work with"
            why += ", unlike the rest. Remove it" if stray.any() else ". Rescale it"
            _check_theta(self._rows, block, np.abs(block.theta) > FLOAT32_MAX, why)

    def failed(self) -> Array:
        """(N,) the simulations to drop for their x."""
        rows, single = self._rows, self._rows.info.x_dtype == "float32"
        failed = self._missing | diverged(self.x_sizes)
        if (large := ~failed & (self.x_sizes > (FLOAT32_MAX if single else LARGEST))).any():
            why = "for float32, in which this posterior takes it" if single else "to work with"
            raise InputError(f"{first_of(rows, large)} has an x too large {why}. Rescale x.")
        if failed.any() and not self._simulations:
            raise InputError(
                f"{first_of(rows, failed)} has an x that is NaN or infinite{self.divergence}. "
                "Correct it or remove it."
            )
        if failed.all():
            raise InputError(
                f"{rows.info.label}: x is NaN or infinite in every row. Check the simulator."
            )
        return failed

    @property
    def divergence(self) -> str:
        """The end of a clause that says that x is not finite."""
        count = (diverged(self.x_sizes) & np.isfinite(self.x_sizes)).sum()
        return f", or has diverged past the range of float32 ({count:,})" if count else ""

    def rounding(self, x: tuple[int, str] | None, usable: Array, network: bool) -> Iterator[str]:
        """The caveats for what is cast to float32 and suffers by it."""
        info = self._rows.info
        remedy = "This calibrator rounds x so. Score and calibrate again to keep float64."
        if network:
            remedy = "The posterior's network works in float32: shift and scale them, and retrain."
        if x is not None and info.x_dtype == "float32":
            name = info.x_names[x[0]] if info.x_names else f"x{x[0]}"
            yield f"The values of {name} {x[1]}. {remedy}"
        if network and self._columns and (theta := self._theta_rounding.blurred(usable)):
            yield f"The values of {_name(self._rows, self._columns[theta[0]])} {theta[1]}. {remedy}"


def _logged(rows: Rows, caveats: Iterable[str]) -> Iterator[str]:
    for caveat in caveats:
        log.warning(f"{rows.info.label}: {caveat}")
        yield caveat


def _blocks(rows: Rows) -> Iterator[Block]:
    """θ and x of every row, before any cast."""
    info = rows.info
    step = max(_BLOCK_VALUES // max(math.prod(info.x_shape) + (info.dim or 0), 1), 1)
    for start in range(0, info.n, step):
        yield rows.read(np.arange(start, min(start + step, info.n)), draws=False, exact=True)


def _missing(x: Array, nan_padding: bool) -> Array:
    """(B, m) → (B,). Even where NaN is padding, a row of nothing else has no data."""
    return (np.all if nan_padding and x.size else np.any)(np.isnan(x), axis=1)


def _check_theta(rows: Rows, block: Block, bad: Array, why: str) -> None:
    if block.theta is not None and bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{rows.locate(block.row[row])} has {_name(rows, column)} = "
            f"{block.theta[row, column]:g}, which is {why}."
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
    message = f"{first_of(rows, outside)} has θ outside the posterior's prior{detail}."
    if not simulations:
        log.warning(f"{message} No region can contain it.")
        return
    raise InputError(
        f"{message} Check that the simulations come from the prior that the posterior was "
        "trained with, and that the columns are in its order."
    )


def _name(rows: Rows, column: int) -> str:
    return rows.info.names[column] if rows.info.names else f"theta{column}"
