"""The tables of an evaluation as plain text cells, for every form of report."""

from collections.abc import Sequence

from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Gate, Result
from cp4sbi_cli.reports import numbers
from cp4sbi_cli.reports.blocks import Cells, Listing


def by_level(results: Sequence[Result]) -> list[list[Result]]:
    """The results that can be compared: those of one target and one α."""
    groups: dict[tuple[str, float], list[Result]] = {}
    for result in results:
        groups.setdefault((result.target, result.alpha), []).append(result)
    return list(groups.values())


def comparison(results: Sequence[Result]) -> Listing:
    """The calibrators side by side, under the regions that the posterior gives by itself."""
    rows: list[Cells] = []
    for group in by_level(results):
        under: dict[Cells, list[Cells]] = {}
        for result in group:
            under.setdefault(_raw_row(result), []).append(_row(result))
        rows += [row for raw, calibrated in under.items() for row in (raw, *calibrated)]
    headings = (*_KEYS, "method", "score", "coverage", "ERT", "conditional MAE", "median volume")
    levels = " and ".join(dict.fromkeys(numbers.nominal(result.alpha) for result in results))
    title = f"{levels} regions (in brackets, 95% confidence)"
    return Listing(title, headings, rows, 5).compact("target", "nominal", "score")


def intervals(results: Sequence[ParameterResult], before: str) -> Listing:
    """The parameters' own intervals, as `region` prints them."""
    rows = [
        (
            *(r.calibrator, r.parameter, numbers.nominal(r.alpha)),
            *(
                numbers.coverage(r.coverage),
                numbers.percent(r.raw_coverage.value if r.raw_coverage else None),
            ),
            *(numbers.number(r.median_length, 3), numbers.number(r.raw_median_length, 3)),
        )
        for r in results
    ]
    headings = ("calibrator", "parameter", "nominal", "coverage", f"{before} coverage")
    levels = numbers.listed([*dict.fromkeys(numbers.nominal(r.alpha) for r in results)])
    title = f"{levels} intervals" + ", all at once" * results[0].simultaneous
    listing = Listing(title, (*headings, "median length", f"{before} length"), rows, 3)
    return listing.compact("calibrator", "nominal")


def weak_spots(results: Sequence[Result], most_leaves: int) -> Listing:
    """Each result's worst slab, and its leaves: the most suspect ones if there are too many."""
    rows: list[Cells] = []
    for result in results:
        keys = _keys(result.calibrator, result)
        if slab := result.worst_slab:
            found = numbers.coverage(slab.coverage)
            rows.append((*keys, "worst slab", slab.rule, f"{slab.n_test:,}", found))
        leaves = result.leaves if result.leaves and len(result.leaves) > 1 else ()
        for j in sorted(sorted(range(len(leaves)), key=lambda j: leaves[j].p_value)[:most_leaves]):
            part = f"leaf {j}" + (f" of {len(leaves)}" if len(leaves) > most_leaves else "")
            found = numbers.coverage(leaves[j].coverage)
            rows.append((*keys, part, leaves[j].rule, f"{leaves[j].n_test:,}", found))
    headings = (*_KEYS, "part", "where", "test rows", "coverage")
    return Listing("Coverage in parts of x", headings, rows, 5).compact("target", "nominal")


def gate_listing(gates: Sequence[Gate]) -> Listing:
    """Every gate's decision, the failures first."""
    gates = sorted(gates, key=lambda gate: gate.passed)
    rows = [(gate.gate, "passed" if gate.passed else "FAILED", gate.message) for gate in gates]
    return Listing("Gates", ("gate", "outcome", "evidence"), rows, 3)


def basis(results: Sequence[Result]) -> str:
    """The rows behind the figures, in a sentence."""
    first = results[0]
    tested = dict.fromkeys(f"{r.n_test:,}" for r in results if r.n_test)
    parts = [f"{' or '.join(tested)} test rows"] if tested else []
    if effective := [r.n_effective for r in results if r.n_effective]:
        parts[0] += f" (worth {min(effective):,} when weighted)"
    if flagged := max(r.n_flagged or 0 for r in results):
        parts[0] += f" ({flagged:,} flagged, which count as covered)"
    if first.n_dropped:
        parts[0] += f" ({first.n_dropped:,} failed simulations dropped)"
    parts += [numbers.counted(n, "reference observation")] if (n := first.n_reference) else []
    volumes = f"; volumes on {numbers.counted(first.n_volume, 'row')}" if first.n_volume else ""
    return f"Measured on {' and '.join(parts)}{volumes}."


_KEYS = ("calibrator", "target", "nominal")


def _keys(name: str, result: Result) -> Cells:
    return name, result.target, numbers.nominal(result.alpha)


def _row(result: Result) -> Cells:
    return (
        *(*_keys(result.calibrator, result), result.method, result.score),
        *(numbers.coverage(result.coverage), numbers.error(result.ert)),
        *(numbers.error(result.conditional_mae), numbers.volume(result.median_log_volume)),
    )


def _raw_row(result: Result) -> Cells:
    return (
        *_keys(f"{numbers.before(result.repaired)} posterior", result),
        *("", result.score, numbers.coverage(result.raw_coverage), ""),
        *(numbers.error(result.raw_conditional_mae), numbers.volume(result.raw_median_log_volume)),
    )
