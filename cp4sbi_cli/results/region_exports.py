"""The files that regions are exported to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.reports import chains
from cp4sbi_cli.reports.labels import Labelling, labels_of
from cp4sbi_cli.results.describe.intervals import csv_lines
from cp4sbi_cli.results.describe.paper import paper_table
from cp4sbi_cli.results.describe.promises import DRAWS_PROMISE, doubts
from cp4sbi_cli.results.region_arrays import RegionArrays
from cp4sbi_cli.results.writing import File, check_outputs, write_files

_KINDS = {
    "--table": ("tex", "md"),
    "--plot": ("png", "pdf", "svg"),
    "--export-draws": ("nc", "txt"),
}


@dataclass(frozen=True)
class Exports:
    """Their names choose their forms."""

    table: PathLike | None
    csv: PathLike | None
    plot: PathLike | None
    draws: PathLike | None
    labels: Labelling

    @property
    def paths(self) -> list[PathLike]:
        named = (self.table, self.csv, self.plot, self.draws, self._paramnames)
        return [path for path in named if path is not None]

    def check(self, names: Sequence[str], has_draws: bool) -> None:
        """Refuse, before any work, what could not be made."""
        for option, path in zip(_KINDS, (self.table, self.plot, self.draws), strict=True):
            if path is not None:
                _kind(option, path)
        labels = labels_of(names, self.labels)
        if self.plot is not None and self.labels:
            from cp4sbi_cli.reports.canvas import check_typeset

            check_typeset(labels.values())
        if self.draws is not None and not has_draws:
            raise InputError("--export-draws needs draws to export. Add --calibrated-draws N.")

    def check_room(self, n: int) -> None:
        """The same, once the observations are counted."""
        if self._paramnames is not None and n > 1:
            raise InputError(
                f"--export-draws {self.draws}: a GetDist chain is for one observation, not {n:,}. "
                "Give one, or write a .nc file."
            )

    def write(self, regions: RegionArrays, force: bool) -> None:
        check_outputs(self.paths, force, [regions.label])
        self.check(regions.names, regions.has("parameters/draws"))
        self.check_room(len(regions))
        write_files(self._files(regions), force)

    @property
    def _paramnames(self) -> Path | None:
        """GetDist reads the names from a file beside the chain."""
        chain = self.draws is not None and _kind("--export-draws", self.draws) == "txt"
        return Path(self.draws or "").with_suffix(".paramnames") if chain else None

    def _files(self, regions: RegionArrays) -> Iterator[File]:
        labels = labels_of(regions.names, self.labels)
        if self.csv is not None:
            yield self.csv, csv_lines(regions)
        if self.table is not None:
            table, kind = paper_table(regions, labels), _kind("--table", self.table)
            yield self.table, [table.latex() if kind == "tex" else table.markdown()]
        if self.plot is not None:
            from cp4sbi_cli.results.describe.figure import figure_of

            figure = figure_of(regions, None, (), None, self.labels)
            yield self.plot, [figure.to_bytes(_kind("--plot", self.plot))]
        if self.draws is not None:
            draws = regions.get("parameters/draws")
            if np.isnan(draws).all():
                raise InputError(
                    "There are no draws to export: the posterior has almost no mass inside the "
                    "prior. Drop --export-draws."
                )
            if self._paramnames is None:
                remark = " ".join([DRAWS_PROMISE, *doubts(regions)])
                yield self.draws, [chains.arviz_file(draws, regions.names, remark)]
            else:
                yield self.draws, [chains.getdist_chain(draws[0])]
                yield self._paramnames, [chains.getdist_names(regions.names, [*labels.values()])]


def _kind(option: str, path: PathLike) -> str:
    *others, last = kinds = _KINDS[option]
    if (kind := Path(str(path)).suffix[1:].lower()) not in kinds:
        raise InputError(f"{option} {path}: the name must end in .{', .'.join(others)} or .{last}.")
    return kind
