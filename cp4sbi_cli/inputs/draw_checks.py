"""Signs that a row's draws are not a sample of its posterior."""

from collections.abc import Iterator, Sequence

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.rows import Rows, first_of
from cp4sbi_cli.posteriors.protocol import Prior

_BLOCK_BYTES = 2**23
_ENOUGH_DRAWS = 100
_UNFILLED = "are all equal, or hold a run of zeros or another fill value"
_FALSE_ALARM = 1e-9  # for each row
_GLIMPSE, _MANY_VALUES = 256, 32
_RETURNS, _PERIODS = 3, 16

_State = tuple[float, ...]


class DrawScan:
    """What one pass over the stored and the reference draws of some rows shows."""

    def __init__(
        self, rows: Rows, kept: Array, prior: Prior | None, columns: Sequence[int] | None
    ) -> None:
        n = rows.info.n
        self._rows, self._kept = rows, kept
        self._stored, self._reference = _FillCheck(n), _FillCheck(n)
        self._effective, self._outside = np.full(n, np.inf), np.zeros(n)
        step = max(_BLOCK_BYTES // rows.info.row_bytes, 1)
        for start in range(0, len(kept), step):
            block = rows.read(kept[start : start + step])
            size = 0
            for check, draws in (
                (self._stored, block.draws),
                (self._reference, block.reference_draws),
            ):
                if draws is not None:
                    check.add(block.row, draws)
                    size = max(size, draws.shape[1])
            if (effective := block.effective_draws) is not None:
                few = effective < min(_ENOUGH_DRAWS, size / 4)
                self._effective[block.row[few]] = effective[few]
            if block.draws is not None and prior is not None and columns is not None:
                inside = prior.contains(block.draws[..., list(columns)].reshape(-1, len(columns)))
                self._outside[block.row] = 1 - inside.reshape(len(block.row), -1).mean(axis=1)
        self.unfilled = self._stored.unfilled

    def caveats(self, simulations: bool) -> Iterator[str]:
        """Doubts about the draws. Unfilled ones are an error, unless they are simulations'."""
        rows, n, unfilled = self._rows, self._rows.info.n, self.unfilled
        if (few := np.isfinite(self._effective)).any():
            yield (
                f"The weights have collapsed in {few.sum():,} of {n:,} rows: row "
                f"{self._effective.argmin()} is resampled from {self._effective.min():.1f} "
                "effective draws, too few to show its posterior. Draw more, or from closer to it."
            )
        for noun, bad in (("stored", unfilled), ("reference", self._reference.unfilled)):
            if bad.any() and (not simulations or bad[self._kept].all()):
                raise InputError(
                    f"{first_of(rows, bad)} has {noun} draws that {_UNFILLED}, as where a sampler "
                    "failed or stopped early. Draw again, or remove what was never filled."
                )
        if unfilled.any():
            yield (
                f"Dropped {unfilled.sum():,} of {n:,} simulations (the first is row "
                f"{unfilled.argmax()}) whose stored draws {_UNFILLED}, as if never filled. "
                "Coverage will be for those on which the sampler works."
            )
        if rows.info.n_draws and self._stored.all_zero:
            yield "Every stored draw is 0, as in a file that was never filled. Check the sampler."
        if (outside := self._outside[self._kept][~unfilled[self._kept]]).any():
            log.warning(
                f"{rows.info.label}: not using the {100 * outside.mean():.2g}% of the stored draws "
                f"that lie outside the bounds (at most {outside.max():.0%} of a row's)."
            )


class _FillCheck:
    """Finds rows that a sampler left unfilled, wholly or in part, or in which it never moved."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._suspects: dict[int, _State] = {}
        self._atoms: set[_State] = set()  # values that draws come back to, as at a clipped bound
        self._continuous = False
        self.all_zero = True

    def add(self, rows: Array, draws: Array) -> None:
        """Take in (B,) row numbers and their (B, S, d) draws."""
        self.all_zero = self.all_zero and not draws.any()
        self._continuous = self._continuous or _is_continuous(draws)
        moved = (draws[:, 1:] != draws[:, :-1]).any(axis=2)
        repeats = ~moved.all(axis=1) | (_like_fill(draws).sum(axis=1) >= _RETURNS)
        for i in np.flatnonzero(repeats):
            self._look(int(rows[i]), draws[i], np.flatnonzero(np.r_[True, moved[i]]))

    @property
    def unfilled(self) -> Array:
        """(N,) a posterior may well be sure of an atom, or of one among separate values."""
        found = np.zeros(self._n, bool)
        found[[row for row, state in self._suspects.items() if state not in self._atoms]] = True
        return found & self._continuous

    def _look(self, row: int, draws: Array, starts: Array) -> None:
        """At one row's (S, d) draws, in which runs of equal ones begin at `starts`."""
        states, lengths = draws[starts], np.diff(starts, append=len(draws))
        keys = (states * np.sqrt(np.arange(states.shape[1]) + np.pi)).sum(axis=1)
        _, which, visits = np.unique(keys, return_inverse=True, return_counts=True)
        fill, often = _like_fill(states), np.flatnonzero(which == visits.argmax())
        if len(starts) == 1 or (fill[often[0]] and _periodic(starts[often])):
            self._suspects[row] = tuple(states[often[0]])
            return
        if len(often) >= _RETURNS >= lengths[often].min():
            self._atoms.add(tuple(states[often[0]]))
        if fill.any():
            longest = (lengths * fill).argmax()
            run, rest = lengths[longest], len(draws) - lengths[longest] + 1
            # By chance a value follows itself, or a Markov chain stays where it is.
            share = (lengths[which == which[longest]].sum() - run + 1) / rest
            if max(share, 1 - len(starts) / rest) ** run < _FALSE_ALARM:
                self._suspects[row] = tuple(states[longest])


def _like_fill(draws: Array) -> Array:
    """(…, d) → (…) whether a draw is one such as 0 or (−999, −999)."""
    first = draws[..., :1]
    return (draws == (first if draws.shape[-1] > 1 else np.rint(first))).all(axis=-1)


def _periodic(places: Array) -> bool:
    """Whether they recur as the places of a few walkers do in a flat chain."""
    return any(
        len(places) >= _PERIODS * count and not np.ptp(places[count:] - places[:-count])
        for count in range(1, 9)
    )


def _is_continuous(draws: Array) -> bool:
    """Whether some parameter, in some row, takes many values that are not whole numbers."""
    step = max(draws.shape[1] // _GLIMPSE, 1)
    ordered = np.sort(draws[:, ::step], axis=1)
    values = ((np.diff(ordered, axis=1) > 0) & (ordered[:, 1:] % 1 != 0)).sum(axis=1)
    return bool((values >= min(_MANY_VALUES, max(0.75 * ordered.shape[1], 5))).any())
