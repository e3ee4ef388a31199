"""A value with its interval, as a paper gives it."""

import math
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from cp4sbi_cli.reports.blocks import MISSING


@dataclass(frozen=True)
class Measurement:
    """Its errors have two digits, or fewer: the last is no finer than half the noise.

    A finer one is given only where an error, or the interval, would be rounded away.

    >>> print(Measurement(1.4213, 1.3587, 1.5022, noise=0.003))
    1.42 (+0.08, -0.06)
    >>> Measurement(1.4213e10, 1.3587e10, 1.5022e10, noise=1e7).tex()
    '1.421^{+0.081}_{-0.062} \\\\times 10^{10}'
    """

    median: float  # NaN if there is none
    low: float
    high: float
    noise: float  # the standard deviation of an end from seed to seed

    def __str__(self) -> str:
        if not self._bounded:
            return self.ends()
        median, up, down = self._parts()
        return f"{median} ({up}, {down})" + (f"e{self._power}" if self._power else "")

    def ends(self) -> str:
        if math.isnan(self.low) or math.isnan(self.high):
            return MISSING
        return f"[{self._end(self.low)}, {self._end(self.high)}]"

    def tex(self) -> str | None:
        """For maths mode. None if only `ends` can be given."""
        if not self._bounded:
            return None
        median, up, down = self._parts()
        power = rf" \times 10^{{{self._power}}}" if self._power else ""
        return f"{median}^{{{up}}}_{{{down}}}{power}"

    @property
    def _bounded(self) -> bool:
        return len(self._finite) == 3

    @cached_property
    def _finite(self) -> list[float]:
        return [float(v) for v in (self.median, self.low, self.high) if math.isfinite(v)]

    @cached_property
    def _place(self) -> int:
        """The power of ten of the last digit."""
        values = self._finite or [0.0]
        length = max(values) - min(values)
        if length == 0:
            return int(Decimal(f"{values[0]:.7g}").as_tuple().exponent)
        errors = [abs(value - values[0]) for value in values if value != values[0]]
        finest = math.floor(math.log10(max(errors))) - 1
        finest -= min(errors) < 3 * 10.0**finest
        if all(value.is_integer() for value in values):
            finest = max(finest, 0)
        supported = math.ceil(math.log10(self.noise / 2)) if 0 < self.noise < math.inf else finest
        return max(min(supported, math.floor(math.log10(length / 4))), finest)

    @cached_property
    def _power(self) -> int:
        size = max(map(abs, self._finite), default=0)
        power = math.floor(math.log10(size)) if size else 0
        return power if power < -3 or (power > 3 and self._place > 0) else 0

    def _rounded(self, value: float) -> Decimal:
        units = round(Decimal(float(value)).scaleb(-self._place))
        return Decimal(units).scaleb(self._place - self._power)

    def _end(self, value: float) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "-∞"
        return f"{self._rounded(value):f}" + (f"e{self._power}" if self._power else "")

    def _parts(self) -> tuple[str, str, str]:
        """Differences of the rounded values, so that they add up to the ends as printed."""
        median, low, high = map(self._rounded, (self.median, self.low, self.high))
        down = f"-{median - low:f}" if low <= median else f"+{low - median:f}"
        return f"{median:f}", f"{high - median:+f}", down
