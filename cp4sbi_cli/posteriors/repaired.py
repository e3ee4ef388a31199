"""One row's posterior, put through a repair."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.drawing import Drawn, draw
from cp4sbi_cli.posteriors.protocol import Conditional, Prior
from cp4sbi_cli.repairs.correction import Correction, Sketch
from cp4sbi_cli.repairs.density import Density, Move, Moved
from cp4sbi_cli.repairs.tilt import FEWEST_EFFECTIVE, Reshaped, Tilt


@dataclass(frozen=True)
class Repaired:
    """A repaired density as a `Conditional`."""

    density: Density
    embedding: Array | None
    reshaped: bool = False

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        return self.density.sample(n, rng)

    def log_prob(self, theta: Array) -> Array:
        return self.density.log_prob(theta)


@dataclass(frozen=True)
class Unrepaired:
    """One row's posterior as it was given."""

    x: Array
    prior: Prior | None
    conditional: Conditional | None  # None for stored draws
    # n draws in the prior's support, after a map of the stored ones if one is given.
    stored: Callable[[int, Move | None], Drawn]
    rng: np.random.Generator

    def draws(self, n: int, move: Move | None = None) -> Drawn:
        if self.conditional is None:
            return self.stored(n, move)
        return draw(self.moved(move), self.prior, n, self.rng)

    def moved(self, move: Move | None) -> Conditional:
        assert self.conditional is not None
        if move is None:
            return self.conditional
        return Repaired(Moved(self.conditional, move), self.conditional.embedding)

    def contains(self, theta: Array) -> Array:
        return self.prior.contains(theta) if self.prior else np.all(np.isfinite(theta), axis=1)


@dataclass(frozen=True)
class Repairing:
    """A correction at work on one row. All that it does is decided by x and the row's draws."""

    correction: Correction
    row: Unrepaired
    pilot: Drawn | None  # the unrepaired draws that it looks at

    @classmethod
    def of(cls, correction: Correction, row: Unrepaired) -> "Repairing":
        return cls(correction, row, row.draws(correction.pilot) if correction.needs_draws else None)

    def __call__(self, n: int) -> tuple[Conditional | None, Drawn]:
        """The repaired posterior, None for stored draws that are only moved, and n draws."""
        row = self.row
        if self.correction.shape is None and self.move is not None:
            return row.moved(self.move) if row.conditional else None, row.draws(n, self.move)
        if (tilt := self.tilt) is None:
            assert self.pilot is not None
            return row.conditional, replace(self.pilot, flagged=True)
        embedding = row.conditional.embedding if row.conditional else None
        with np.errstate(all="ignore"):
            pool = tilt.pool(tilt.first_proposal(), n, row.rng)
            if pool.effective >= FEWEST_EFFECTIVE:
                theta, log_prob = pool.draws(n, row.rng)
                density = Reshaped(tilt, pool.proposal, pool.log_total)
                return Repaired(density, embedding, True), Drawn(theta, log_prob - pool.log_total)
        # Draws from so few points would be mostly copies, so this row keeps its shape.
        kept = Repaired(tilt.q, embedding)
        return kept, draw(kept, row.prior, n, row.rng)

    @cached_property
    def move(self) -> Move | None:
        if self.correction.mover is None or self._sketch is None:
            return None
        features, moments = self._described
        assert moments is not None
        return self.correction.move(features, moments, self._sketch)

    @cached_property
    def tilt(self) -> Tilt | None:
        """None if the row's draws lie where the simulations' θ cannot."""
        correction = self.correction
        if correction.shape is None or (self.pilot is not None and self.pilot.flagged):
            return None
        q: Density | None
        if correction.dense or self.pilot is None:
            q = self.row.moved(self.move)
        else:
            q = correction.stand_in(self.move(self.pilot.theta) if self.move else self.pilot.theta)
        warps, features = correction.frame.warps, self._described[0]
        return Tilt(correction.shape, warps, features, q, self.row.contains) if q else None

    @cached_property
    def _sketch(self) -> Sketch | None:
        if self.pilot is None or self.pilot.flagged:
            return None
        return Sketch.of(self.pilot.theta[:, self.correction.frame.columns])

    @cached_property
    def _described(self) -> tuple[Array, Array | None]:
        return self.correction.describe(self.row.x, self._sketch)
