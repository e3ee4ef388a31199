"""The regions of some observations: their arrays, tables and figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.reports.blocks import Block
from cp4sbi_cli.reports.labels import Labelling
from cp4sbi_cli.results import membership
from cp4sbi_cli.results.arguments import as_names
from cp4sbi_cli.results.describe.intervals import interval_columns
from cp4sbi_cli.results.describe.regions import regions_blocks
from cp4sbi_cli.results.printable import Printable
from cp4sbi_cli.results.region_arrays import RegionArrays
from cp4sbi_cli.results.region_exports import Exports
from cp4sbi_cli.scores.targets import Target
from cp4sbi_cli.storage.store import write_stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# (P, k) points of a target, and each observation's (n,) cutoff → (n, P) which are inside.
Judge: TypeAlias = Callable[[Array, Target, Array], Array]


@dataclass(frozen=True, repr=False)
class Regions(Printable, RegionArrays):
    # Whoever has the posterior at hand supplies it. No file holds one.
    _judge: Judge | None = field(default=None, compare=False)

    def table(self) -> Arrays:
        """Columns for `pandas.DataFrame`, with a row per observation, level and parameter."""
        return interval_columns(self)

    def draws(self, observation: int = 0) -> Array:
        """(N, k) the calibrated draws of one observation, with a column for each of `names`."""
        if not self.has("parameters/draws"):
            raise InputError(f"{self.label} has no calibrated draws. Ask for --calibrated-draws N.")
        (i,) = self._numbers(observation)
        return self.part(slice(i, i + 1)).get("parameters/draws")[0]

    def contains(self, theta: Any, target: str | None = None, alpha: float | None = None) -> Array:
        """Whether θ is in each observation's region: (n,) for one point, (n, P) for (P, ·).

        A point has the target's columns or all of θ's, or is a mapping from their names. Without
        the posterior, as after `load`, a point that the stored arrays leave open is an error.
        """
        chosen = self._target(target)
        points, single = membership.as_points(theta, chosen, self.settings.recipe)
        if self._judge is None or membership.is_blind(chosen, self.settings.recipe):
            inside = membership.from_arrays(self, points, chosen, alpha)
        else:
            inside = self._judge(points, chosen, self.get("cutoff", chosen.name, alpha))
        return inside[:, 0] if single else inside

    def plot(
        self,
        observations: int | Sequence[int] | None = None,
        *,
        params: str | Sequence[str] = (),
        corner: bool | None = None,
        labels: Labelling = False,
    ) -> "Figure":
        """The figure of `region --plot`; by default of the first observations.

        `labels=True` typesets names such as "$\\\\Omega_m$". A mapping gives TeX for plain names.
        """
        from cp4sbi_cli.results.describe.figure import figure_of

        chosen = None if observations is None else self._numbers(observations)
        return figure_of(self, chosen, as_names(params), corner, labels)

    def export(
        self,
        *,
        table: PathLike | None = None,
        csv: PathLike | None = None,
        plot: PathLike | None = None,
        draws: PathLike | None = None,
        labels: Labelling = False,
        force: bool = False,
    ) -> None:
        """Write what `region`'s --table, --csv, --plot and --export-draws do: all, or none."""
        Exports(table, csv, plot, draws, labels).write(self, force)

    def save(self, output: PathLike, force: bool = False) -> None:
        arrays = {path: self._read(path, slice(None)) for path in self.paths}
        write_stored(output, self.settings.header(self.provenance), arrays, force)

    def _blocks(self) -> list[Block]:
        return regions_blocks(self)

    def _numbers(self, observations: Any) -> list[int]:
        asked = np.ravel(observations).tolist()
        if not asked or any(i not in range(-len(self), len(self)) for i in asked):
            raise InputError(
                f"{self.label} has observations 0 to {len(self) - 1:,}, not {observations!r}."
            )
        return [int(i) % len(self) for i in asked]

    def __getstate__(self) -> dict[str, Any]:
        """A posterior need not pickle."""
        return self.__dict__ | {"_judge": None}
