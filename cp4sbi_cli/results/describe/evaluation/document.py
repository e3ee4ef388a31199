"""An evaluation as `--json` prints it."""

from dataclasses import asdict, fields, is_dataclass
from typing import TYPE_CHECKING, Any

from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.result import Result

if TYPE_CHECKING:
    from cp4sbi_cli.results.evaluation import Evaluation


def evaluation_document(evaluation: "Evaluation") -> dict[str, Any]:
    return {
        "results": [_result(result) for result in evaluation.results],
        "parameters": _plain(evaluation.parameters),
        "caveats": [*dict.fromkeys(c for one in evaluation.calibrators for c in one.caveats)],
        "passed": evaluation.passed,
        "failures": [f"{gate.gate}: {gate.message}" for gate in evaluation.failures],
        "false_alarm": evaluation.gates.false_alarm,
        "notes": evaluation.notes,
        "provenance": asdict(evaluation.provenance),
    }


def _result(result: Result) -> dict[str, Any]:
    document = _plain(result)
    del document["conditional_coverage"]
    document |= _estimate("median_volume", result.median_volume)
    return document | _estimate("raw_median_volume", result.raw_median_volume)


def _plain(value: Any) -> Any:
    """An `Estimate` becomes two keys, NAME and NAME_interval, even where it is None."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if not is_dataclass(value):
        return value
    document: dict[str, Any] = {}
    for field in fields(value):
        item = getattr(value, field.name)
        estimated = field.type in (Estimate, Estimate | None)
        document |= _estimate(field.name, item) if estimated else {field.name: _plain(item)}
    return document


def _estimate(name: str, estimate: Estimate | None) -> dict[str, Any]:
    return {name: estimate and estimate.value, f"{name}_interval": estimate and estimate.interval}
