"""The noising process that a field was trained to undo, and the times at which to step."""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays

_TABLE = ("times", "signal", "noise")
_PER_PARAMETER = ("centre", "spread", "start_mean", "start_std")
_FEWEST_STEPS = 16


@dataclass(frozen=True)
class Pace:
    """Where a solver spends its steps, in units of log(noise / prior width)."""

    middle: float  # of the range in which steps are even
    reach: float  # half the length of that range
    step: float  # a length of step that is accurate enough there


# Chosen so that a normal posterior down to 1/100 of the prior's width is within 2% of its own.
# The SDE forgets early errors, so it can hurry at first.
PACES = {"sde": Pace(-3.3, 5.0, 0.48), "ode": Pace(-2.0, 3.5, 0.4)}


@dataclass(frozen=True)
class Grid:
    """The law θₜ = αₜ·θ + σₜ·ε at some times, from the noisiest to the cleanest."""

    times: Array  # (T,) t, falling
    signal: Array  # (T,) α
    noise: Array  # (T,) σ


@dataclass(frozen=True)
class Process:
    """A noising process as a dense table, which serves every kind of SDE alike."""

    table: Grid
    centre: Array  # (d,) mean of the training θ
    spread: Array  # (d,) their standard deviation
    start_mean: Array  # (d,) of the normal that sampling starts from
    start_std: Array  # (d,)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Process":
        table = Grid(*(arrays[name] for name in _TABLE))
        return cls(table, *(arrays[name] for name in _PER_PARAMETER))

    def to_arrays(self) -> Arrays:
        table = {name: getattr(self.table, name) for name in _TABLE}
        return table | {name: getattr(self, name) for name in _PER_PARAMETER}

    def grid(self, steps: int, pace: Pace) -> Grid:
        """The ends of `steps` steps."""
        clock = self._clock(pace)
        ticks = np.linspace(0, clock[-1], steps + 1)
        return Grid(*(np.interp(ticks, clock, getattr(self.table, name)) for name in _TABLE))

    def enough_steps(self, pace: Pace) -> int:
        """More where parameters differ in scale, as each then takes shape at its own time."""
        return max(round(self._clock(pace)[-1] / pace.step), _FEWEST_STEPS)

    def _clock(self, pace: Pace) -> Array:
        """(T,) a rising measure of the work done by each time in the table.

        A posterior takes shape while the noise is between the prior's width and a small part of
        its own, whatever the units of θ. The clock follows log(σ/α) there and slows outside.
        """
        table = self.table
        level = np.log(np.maximum(table.noise, 1e-30) / np.maximum(table.signal, 1e-30))
        wide, narrow = np.log(self.spread.max()), np.log(self.spread.min())
        # Flow matching runs from level +∞ to −∞, and next to nothing happens at the ends.
        level = np.clip(level, narrow - 12, wide + 6)
        centred = (level[1:] + level[:-1]) / 2 - pace.middle
        away = centred - np.clip(centred, narrow, wide)
        # The share of t keeps the clock running where the level is clipped.
        work = -np.diff(level) / (1 + (away / pace.reach) ** 4) - 1e-6 * np.diff(table.times)
        return np.concatenate([[0], np.cumsum(work)])
