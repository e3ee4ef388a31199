"""An evaluation as its reports name things."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Gate, Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.labels import short_names
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.storage.provenance import Provenance

if TYPE_CHECKING:
    from cp4sbi_cli.results.evaluation import Evaluation

_Measured = TypeVar("_Measured", Result, ParameterResult)


@dataclass(frozen=True)
class Findings:
    """Calibrators go by their file names, without the folders."""

    results: Sequence[Result]
    parameters: Sequence[ParameterResult]
    calibrators: Sequence[tuple[str, Calibrator]]
    settings: Gates
    notes: Sequence[str]
    provenance: Provenance

    @classmethod
    def of(cls, evaluation: "Evaluation") -> "Findings":
        labels = [calibrator.label for calibrator in evaluation.calibrators]
        short = dict(zip(labels, short_names(labels), strict=True))
        return cls(
            [_renamed(result, short) for result in evaluation.results],
            [_renamed(result, short) for result in evaluation.parameters],
            [(short[calibrator.label], calibrator) for calibrator in evaluation.calibrators],
            evaluation.gates,
            evaluation.notes,
            evaluation.provenance,
        )

    @property
    def intervals(self) -> list[ParameterResult]:
        """To show. Calibrators of the same scores can have the same intervals, and share a row."""
        holders: dict[tuple[ParameterResult, ...], list[str]] = {}
        for name, results in itertools.groupby(self.parameters, lambda result: result.calibrator):
            figures = tuple(replace(result, calibrator="", gates=()) for result in results)
            holders.setdefault(figures, []).append(name)
        return [
            replace(result, calibrator=", ".join(names))
            for figures, names in holders.items()
            for result in figures
        ]

    @property
    def before(self) -> str:
        """What the posteriors are ahead of calibration."""
        return numbers.before(*(made.recipe.repaired for _, made in self.calibrators))

    @property
    def measured(self) -> list[Result | ParameterResult]:
        return [*self.results, *self.parameters]

    @property
    def gates(self) -> list[Gate]:
        return [gate for result in self.measured for gate in result.gates]


def _renamed(result: _Measured, short: dict[str, str]) -> _Measured:
    old = result.calibrator
    new = short.get(old, old)
    gates = tuple(replace(g, message=g.message.replace(old, new, 1)) for g in result.gates)
    return replace(result, calibrator=new, gates=gates)
