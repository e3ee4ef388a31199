"""A value with its interval, as a paper gives it."""

import math
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np

from cp4sbi_cli.reports.blocks import MISSING

# In units of the last digit: an end this close to a round number, as 0.1 in float32, is that one.
_HAIR = Decimal("0.001")


@dataclass(frozen=True)
class Measurement:
    """Its errors have two digits, or fewer: the last is no finer than half the noise.

    A finer one is given only where an error would be rounded away. Ends are rounded outwards, so
    the interval as printed holds whatever the exact one does.

    >>> print(Measurement(1.4213, 1.3627, 1.4982, noise=0.003))
    1.42 (+0.08, -0.06)
    >>> Measurement(1.4213e10, 1.3587e10, 1.5022e10, noise=1e7).tex()
    '1.421^{+0.082}_{-0.063} \\\\times 10^{10}'
    """

    median: float  # NaN if there is none
    low: float
    high: float
    noise: float  # the standard deviation of an end from seed to seed

    def __str__(self) -> str:
        if not self._bounded:
            return self.ends()
        median, *errors = self._parts()
        return median + f" ({', '.join(errors)})" * bool(errors) + self._exponent

    def ends(self) -> str:
        if math.isnan(self.low) or math.isnan(self.high):
            return MISSING
        return f"[{self._end(self.low, -1)}, {self._end(self.high, 1)}]"

    def tex(self) -> str | None:
        """For maths mode. None if only `ends` can be given."""
        if not self._bounded:
            return None
        median, *errors = self._parts()
        scripts = "".join(f"{mark}{{{error}}}" for mark, error in zip("^_", errors, strict=False))
        return median + scripts + rf" \times 10^{{{self._power}}}" * bool(self._power)

    @property
    def _bounded(self) -> bool:
        return len(self._finite) == 3

    @cached_property
    def _finite(self) -> list[float]:
        return [float(v) for v in (self.median, self.low, self.high) if math.isfinite(v)]

    @cached_property
    def _places(self) -> tuple[int, int]:
        """The power of ten of the last digit: of the greater error, and of all the rest."""
        values = self._finite or [0.0]
        length = max(values) - min(values)
        if length == 0:
            single = np.float32(values[0]) if abs(values[0]) < 1e38 else 0
            shortest = f"{values[0]:.14g}"
            if float(single) == values[0] != float(shortest):
                shortest = str(single)
            place = int(Decimal(shortest).normalize().as_tuple().exponent)
            return place, place
        errors = [error for value in values if (error := abs(value - values[0])) > 1e-7 * length]
        finest = _decade(max(errors)) - 1
        finest -= min(errors) < 3 * 10.0**finest
        supported = math.ceil(math.log10(self.noise / 2)) if 0 < self.noise < math.inf else finest
        coarse = max(min(supported, _decade(length / 8)), finest)
        fine = min(coarse, _decade(min(errors) / 2))
        whole = all(value.is_integer() for value in values)
        return (max(coarse, 0), max(fine, 0)) if whole else (coarse, fine)

    @cached_property
    def _power(self) -> int:
        size = max(map(abs, self._finite), default=0)
        power = _decade(size) if size else 0
        return power if power < -3 or (power > 3 and self._places[1] > 0) else 0

    @property
    def _exponent(self) -> str:
        return f"e{self._power}" * bool(self._power)

    def _text(self, value: Decimal, sign: str = "") -> str:
        return f"{value.scaleb(-self._power):{sign}f}"

    def _end(self, value: float, outwards: int) -> str:
        if math.isinf(value):
            return "∞" if value > 0 else "-∞"
        end = outwards * _rounded_up(outwards * _decimal(value), self._places[1])
        return self._text(end or abs(end)) + self._exponent

    def _parts(self) -> list[str]:
        """The median and, but for a constant, the distances from it as printed to the ends."""
        coarse, fine = self._places
        median = Decimal(round(_decimal(self.median).scaleb(-fine))).scaleb(fine)
        if self.low == self.median == self.high:
            return [self._text(median)]
        up, down = _decimal(self.high) - median, median - _decimal(self.low)
        up, down = (_rounded_up(e, coarse if e >= max(up, down) else fine) for e in (up, down))
        return [self._text(median), self._text(up, "+"), self._text(down.copy_negate(), "+")]


def _decimal(value: float) -> Decimal:
    """The shortest that reads back as the same float64."""
    return Decimal(repr(float(value)))


def _decade(value: float) -> int:
    return math.floor(math.log10(value))


def _rounded_up(value: Decimal, place: int) -> Decimal:
    return Decimal(math.ceil(value.scaleb(-place) - _HAIR)).scaleb(place)
