"""What an evaluation comes to, in words."""

from collections.abc import Iterator

from cp4sbi_cli.metrics.result import Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.blocks import Banner
from cp4sbi_cli.results.describe.evaluation.findings import Findings

_MOST_LINES = 12
# Local errors below these shares of α are within what a finite calibration set leaves.
_SLAB_MARGIN, _ERT_MARGIN = 0.2, 0.1


def verdict(findings: Findings) -> Banner:
    """Failed gates, caveats, then warnings. The headline owns up to all of them."""
    gates, low = findings.gates, _too_low(findings)
    failures = [gate for gate in gates if not gate.passed]
    caveats = _caveats(findings)
    warnings = [] if findings.settings.check else low
    warnings = warnings + [remark for result in findings.results for remark in _remarks(result)]
    failed = _first([f"Gate {gate.gate}: {gate.message}" for gate in failures])
    lines = (*failed, *caveats, *_first([f"Warning: {warning}" for warning in warnings]))
    if failures:
        return Banner("failed", f"FAILED {_tally(findings, passed=False)}", lines)
    if gates:
        headline = f"PASSED {_tally(findings, passed=True)}"
    elif findings.results[0].coverage is None:
        headline = "No verdict on coverage without test rows"
    else:
        headline = "Coverage is too low" if low else "No sign that overall coverage is too low"
    if warnings and (gates or not low):
        headline += f", but with {numbers.counted(len(warnings), 'warning')}"
    tested = gates or findings.results[0].coverage is not None
    headline += " (no gate was set)" * bool(tested and not gates)
    if caveats:
        headline = f"GUARANTEE IN DOUBT. {headline}"
    return Banner("doubtful" if lines else "passed" if tested else "plain", headline, lines)


def _tally(findings: Findings, passed: bool) -> str:
    """The regions' gates, then the intervals', which are as many as the parameters."""
    parts: list[str] = []
    for results in (findings.results, findings.parameters):
        gates = [gate for result in results for gate in result.gates]
        if names := [gate.gate for gate in gates if gate.passed == passed]:
            total = len(gates) if parts else numbers.counted(len(gates), "gate")
            part = f"{len(names)} of {total}"
            if results is findings.parameters:
                part += " on the intervals"
            elif not passed:
                part += f": {', '.join(dict.fromkeys(names))}"
            parts.append(part)
    return (", and " if passed else "; ").join(parts)


def _too_low(findings: Findings) -> list[str]:
    judged = [result for result in findings.measured if result.p_value is not None]
    level = findings.settings.false_alarm / max(len(judged), 1)
    low = [result for result in judged if result.p_value is not None and result.p_value <= level]
    return [f"{result.title} covers significantly less than it should." for result in low]


def _caveats(findings: Findings) -> list[str]:
    holders: dict[str, list[str]] = {}
    for name, calibrator in findings.calibrators:
        for caveat in calibrator.caveats:
            holders.setdefault(caveat, []).append(name)
    return [f"Caveat of {numbers.listed(names)}: {caveat}" for caveat, names in holders.items()]


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines[:_MOST_LINES] + [f"… and {more:,} more."] * (more > 0)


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
