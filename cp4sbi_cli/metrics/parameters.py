"""All that an evaluation measures of one calibrator's intervals for one parameter at one level."""

from dataclasses import dataclass, field

from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.result import Gate

# The name of the result for simultaneous intervals: a row is covered if every parameter is.
ALL_AT_ONCE = "all at once"


@dataclass(frozen=True)
class ParameterResult:
    """What was not computed is None. "raw" is the posterior's own central interval."""

    calibrator: str
    parameter: str
    alpha: float
    simultaneous: bool
    n_test: int
    n_flagged: int  # they count as covered
    coverage: Estimate
    raw_coverage: Estimate | None
    n_effective: int | None = None  # what weighted test rows are worth
    expected_coverage: tuple[float, float] | None = None  # of a sound calibrator, 95% of the time
    p_value: float | None = None
    median_length: float | None = None
    raw_median_length: float | None = None
    # Where true values rank among the calibrated draws, and among the raw: flat if those are right.
    ranks: tuple[int, ...] | None = field(default=None, repr=False)
    raw_ranks: tuple[int, ...] | None = field(default=None, repr=False)
    gates: tuple[Gate, ...] = ()

    @property
    def title(self) -> str:
        """How messages name it."""
        what = "intervals, " if self.parameter == ALL_AT_ONCE else "interval of "
        return f"{self.calibrator} ({what}{self.parameter}, {100 * (1 - self.alpha):g}%)"
