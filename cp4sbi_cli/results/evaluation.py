"""A finished evaluation: its results, and what they were measured on."""

from dataclasses import dataclass, field

from cp4sbi_cli.metrics.gates import Gates
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Gate, Result
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.storage.provenance import Provenance


@dataclass(frozen=True)
class Evaluation:
    results: tuple[Result, ...]  # by calibrator in the order given, then target, then level
    gates: Gates
    notes: tuple[str, ...]  # what was not computed, and why
    calibrators: tuple[Calibrator, ...] = field(repr=False)
    provenance: Provenance = field(repr=False)
    # By calibrator, then level, then parameter. Empty without test rows or intervals.
    parameters: tuple[ParameterResult, ...] = field(default=(), repr=False)

    @property
    def failures(self) -> list[Gate]:
        return [
            gate
            for result in (*self.results, *self.parameters)
            for gate in result.gates
            if not gate.passed
        ]

    @property
    def passed(self) -> bool | None:
        """None if no gate was set."""
        return not self.failures if any(result.gates for result in self.results) else None
