"""Gates: the conditions under which an evaluation fails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.metrics.coverage import Tally
from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.parameters import ParameterResult
from cp4sbi_cli.metrics.result import Gate, Result

# Far above the rounding in the tails of `MissLaw`, however many tests share it.
_LEAST_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Gates:
    """Two tests of significance, and three limits on an estimate."""

    check: bool = False
    check_leaves: bool = False
    false_alarm: float = 0.01
    max_ert: float | None = None
    max_mae: float | None = None
    max_volume: float | None = None

    def __post_init__(self) -> None:
        if not _LEAST_FALSE_ALARM <= self.false_alarm <= 0.5:
            raise InputError(f"--false-alarm is {self.false_alarm:g}; it must be from 1e-6 to 0.5.")
        for flag, limit, most in (
            ("--max-ert", self.max_ert, 1),
            ("--max-mae", self.max_mae, 1),
            ("--max-volume", self.max_volume, math.inf),
        ):
            if limit is not None and not 0 < limit < most:
                allowed = "a share between 0 and 1" if most == 1 else "positive and finite"
                raise InputError(f"{flag} is {limit:g}; it must be {allowed}.")

    def level(self, results: int) -> float:
        """Each test's share of the false-alarm rate. It holds however the tests are correlated."""
        return self.false_alarm / (results * max(self.check + self.check_leaves, 1))

    def significance(
        self, result: Result, whole: Tally, leaves: Sequence[Tally], level: float
    ) -> list[Gate]:
        gates = [significant("coverage", result, [whole], level)] if self.check else []
        if self.check_leaves:
            gates.append(significant("worst-leaf", result, leaves, level))
        return gates

    def limits(self, result: Result, volume: bool) -> list[Gate]:
        """`volume` is False for targets whose volumes are in other units than the limit."""
        gates = []
        if self.max_ert is not None:
            gates.append(_at_most("ert", "ERT", result, result.ert, self.max_ert))
        if self.max_mae is not None:
            mae = result.conditional_mae
            gates.append(_at_most("mae", "conditional MAE", result, mae, self.max_mae))
        if self.max_volume is not None and volume:
            log = result.median_log_volume
            # A median of nothing says that the regions were not found, not that they are small.
            size = result.median_volume if log and log.value > -math.inf else None
            gates.append(_at_most("volume", "median volume", result, size, self.max_volume))
        return gates


def significant(
    gate: str, result: Result | ParameterResult, tallies: Sequence[Tally], level: float
) -> Gate:
    """Fails if any of the tallies, which share the level, is significantly below nominal."""
    reached = [tally for tally in tallies if tally.law.rows]
    limits = [(tally, tally.lowest_passing(level / len(reached))) for tally in reached]
    able = [(tally, limit) for tally, limit in limits if limit is not None]
    if not able:
        raise InputError(
            f"The {gate} gate could never fail for {result.title}: {result.n_test:,} test rows, "
            f"{result.n_flagged:,} of them flagged, are too few. Use more simulations."
        )
    worst, limit = min(able, key=lambda pair: pair[0].p_value)
    value = 1 - worst.misses / worst.law.rows
    where = f" where {worst.law.leaves[0].rule}" if len(tallies) > 1 else ""
    rows = f"{worst.law.rows:,}{' effective' * (result.n_effective is not None)} test rows"
    message = (
        f"{result.title} covers {value:.2%} of {rows}{where}; noise explains down to {limit:.2%}."
    )
    return Gate(gate, value >= limit, value, limit, message)


def _at_most(gate: str, name: str, result: Result, found: Estimate | None, limit: float) -> Gate:
    if found is None:
        raise InputError(
            f"The {name} of {result.title} cannot be measured, so --max-{gate} cannot be applied. "
            "Drop it; docs/evaluation.md says what each figure needs."
        )
    message = f"{result.title} has {name} {found.value:.4g}; the limit is {limit:g}."
    return Gate(gate, found.value <= limit, found.value, limit, message)
