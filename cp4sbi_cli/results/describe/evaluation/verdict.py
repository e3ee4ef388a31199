"""What an evaluation comes to, in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.results.evaluation import Evaluation

_MOST_LINES = 12
# Local errors below these shares of α are within what a finite calibration set leaves.
_SLAB_MARGIN, _ERT_MARGIN = 0.2, 0.1


@dataclass(frozen=True)
class Verdict:
    state: Literal["failed", "doubtful", "passed", "plain"]
    headline: str
    lines: tuple[str, ...]  # failed gates first, then remarks, which never change the exit code

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Verdict":
        results, failures = evaluation.results, evaluation.failures
        level = evaluation.gates.level(len(results))
        low = [r for r in results if r.p_value is not None and r.p_value <= level]
        lines = [f"Gate {gate.gate}: {gate.message}" for gate in failures]
        if not evaluation.gates.check:
            lines += [f"Note: {r.title} covers significantly less than it should." for r in low]
        lines += [f"Note: {remark}" for result in results for remark in _remarks(result)]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"… and {len(lines) - _MOST_LINES:,} more."]
        gates = sum(len(result.gates) for result in results)
        if failures:
            names = ", ".join(dict.fromkeys(gate.gate for gate in failures))
            return cls("failed", f"FAILED {len(failures)} of {_gates(gates)}: {names}", (*lines,))
        if gates:
            headline = f"PASSED {gates} of {_gates(gates)}"
        elif results[0].coverage is None:
            return cls("plain", "No verdict on coverage without test rows", (*lines,))
        else:
            found = "Coverage is too low" if low else "No sign that overall coverage is too low"
            headline = f"{found} (no gate was set)"
        return cls("doubtful" if lines else "passed", headline, (*lines,))


def _gates(count: int) -> str:
    return f"{count} gate" + "s" * (count != 1)


def _remarks(result: Result) -> Iterator[str]:
    overall, slab, ert, wanted = result.coverage, result.worst_slab, result.ert, 1 - result.alpha
    if overall is None or overall.interval is None or result.expected_coverage is None:
        return
    if overall.interval[0] > result.expected_coverage[1]:
        yield f"{result.title} covers {overall.value:.1%}: its regions are larger than need be."
    floor = min(wanted, overall.value) - _SLAB_MARGIN * result.alpha
    explained = max(_ERT_MARGIN * result.alpha, abs(overall.value - wanted))
    if slab and slab.coverage.interval and slab.coverage.interval[1] < floor:
        yield f"{result.title} covers only {numbers.coverage(slab.coverage)} where {slab.rule}."
    elif ert and ert.interval and ert.interval[0] > explained:
        yield f"{result.title} covers unevenly over x: ERT {numbers.error(ert)}."
