"""All that an evaluation measures of one calibrator, for one target at one level."""

from dataclasses import dataclass, field

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.methods.protocol import Guarantee
from cp4sbi_cli.metrics.coverage import CurvePoint, LeafCoverage
from cp4sbi_cli.metrics.estimate import Estimate
from cp4sbi_cli.metrics.slab import Slab
from cp4sbi_cli.metrics.volume import exponential


@dataclass(frozen=True)
class Gate:
    """One gate's decision on one result."""

    gate: str  # coverage, worst-leaf, ert, mae or volume
    passed: bool
    value: float
    limit: float  # the least coverage, or the largest error or volume, that passes
    message: str


@dataclass(frozen=True)
class Result:
    """What was not computed is None. "raw" is the posterior's own region, before calibration."""

    calibrator: str
    target: str
    method: str
    score: str
    guarantee: Guarantee
    alpha: float
    repaired: bool = False  # "raw" is then of the repaired posterior

    n_test: int | None = None
    n_flagged: int | None = None  # of the test rows; they count as covered
    n_dropped: int | None = None  # failed test simulations, left out
    n_effective: int | None = None  # what weighted test rows are worth
    coverage: Estimate | None = None
    raw_coverage: Estimate | None = None
    expected_coverage: tuple[float, float] | None = None  # of a sound calibrator, 95% of the time
    p_value: float | None = None
    leaves: tuple[LeafCoverage, ...] | None = field(default=None, repr=False)
    curve: tuple[CurvePoint, ...] | None = field(default=None, repr=False)
    ert: Estimate | None = None
    worst_slab: Slab | None = None

    n_reference: int | None = None
    conditional_mae: Estimate | None = None
    raw_conditional_mae: Estimate | None = None
    conditional_coverage: Array | None = field(default=None, repr=False, compare=False)  # (n,)

    n_volume: int | None = None
    median_log_volume: Estimate | None = None  # volumes in many dimensions overflow
    raw_median_log_volume: Estimate | None = None

    gates: tuple[Gate, ...] = ()

    @property
    def median_volume(self) -> Estimate | None:
        return exponential(self.median_log_volume)

    @property
    def raw_median_volume(self) -> Estimate | None:
        return exponential(self.raw_median_log_volume)

    @property
    def title(self) -> str:
        """How messages name it."""
        return f"{self.calibrator} ({self.target}, {100 * (1 - self.alpha):g}%)"
