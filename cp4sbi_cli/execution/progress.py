"""Progress on stderr: a bar on a terminal, an occasional plain line in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 2.0, 300.0


@contextlib.contextmanager
def progress(
    label: str, done: int, total: int, shown: bool, unit: str = "rows"
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of rows finished."""
    if not shown:
        yield lambda rows: None
    elif sys.stderr.isatty():
        with _bar(label, done, total) as advance:
            yield advance
    else:
        yield Lines(label, done, total, unit=unit).advance


class Lines:
    """The gaps between lines double, so that a long job leaves a short log."""

    def __init__(
        self,
        label: str,
        done: int,
        total: int,
        clock: Callable[[], float] = time.monotonic,
        unit: str = "rows",
    ) -> None:
        self._label, self._resumed, self._done, self._total = label, done, done, total
        self._unit = unit
        self._clock, self._start, self._due = clock, clock(), _FIRST_LINE_SECONDS

    def advance(self, rows: int) -> None:
        self._done += rows
        elapsed = self._clock() - self._start
        if elapsed >= self._due and self._done < self._total:
            self._due = elapsed + min(max(elapsed, 10.0), _LONGEST_SILENCE)
            rate = (self._done - self._resumed) / elapsed
            left = timedelta(seconds=round((self._total - self._done) / rate))
            counts = f"{self._done:,} of {self._total:,} {self._unit}"
            speed = f"{rate:,.1f} {self._unit}/s"
            print(f"{self._label}: {counts}, {speed}, {left} left", file=sys.stderr)


@contextlib.contextmanager
def _bar(label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        "left",
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, completed=done, total=total)
        yield lambda rows: bar.advance(task, rows)
