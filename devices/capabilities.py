"""What an analyzer can do, declared so that a plan is refused before it starts."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from ophyd.utils import LimitError

_DUTY_CYCLE = 1e-3


class Range(NamedTuple):
    """The values from ``low`` to ``high``, both included, that a setting may take."""

    low: float
    high: float

    def check(self, setting: str, value: object, unit: str = "") -> None:
        """Raise ophyd's ``LimitError``, a ValueError, unless the value is a number in range."""
        unit = f" {unit}" if unit else ""
        allowed = f"{self.low:g} to {self.high:g}{unit}"
        if isinstance(value, bool) or not isinstance(value, Real):
            raise LimitError(f"{setting} is {value!r}; it must be a number from {allowed}")
        number = float(value)
        # The slack admits limits reached by arithmetic, such as 100 * 1e-9.
        low, high = self.low - 1e-12 * abs(self.low), self.high + 1e-12 * abs(self.high)
        if not (math.isfinite(number) and low <= number <= high):
            raise LimitError(f"{setting} is {number:.10g}{unit}, outside the range {allowed}")


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The limits of an analyzer, in SI units.

    Attributes
    ----------
    model
        The name recorded in each run.
    gate_voltage, gate_current
        Levels that the gate source can force; ``gate_current`` is None without current drive.
    drain_voltage, max_current
        Levels that the drain source can force, and the largest current it can deliver.
    pulse_length, separation
        The length of a pulse, and the time from its end to the start of the next.
    averages, sweep_rate
        Readings per point, and V/s of a static sweep.
    curve_overhead, reading_time
        Time to load and read out one curve, and to take one static reading; for estimates.
    trial_pulses
        Whether a curve's first flight fires pulses at other levels, which would trigger a scope.
    gate_reading
        The gate currents that it can read, from what noise may hide to full scale. None if it
        reads neither a gate's current nor a base's voltage.
    gate_compliance
        Whether the gate source itself holds its current to the limits, so that none is predicted.
    steady_bias
        Whether a held bias stays on after its hold, as a VNA's sweep needs.
    """

    model: str
    gate_voltage: Range
    gate_current: Range | None = None
    drain_voltage: Range
    max_current: float
    pulse_length: Range
    separation: Range
    averages: Range = Range(1, 4096)  # noqa: RUF009
    sweep_rate: Range = Range(0.01, 1000.0)  # noqa: RUF009
    curve_overhead: float = 0.25
    reading_time: float = 1e-4
    trial_pulses: bool = False
    gate_reading: Range | None = None
    gate_compliance: bool = False
    steady_bias: bool = True

    @property
    def pulse_lengths(self) -> tuple[float, ...]:
        """The 1-2-5 series of pulse lengths within range."""
        low, high = self.pulse_length
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        series = (float(f"{digit}e{decade}") for decade in decades for digit in (1, 2, 5))
        return tuple(length for length in series if low <= length <= high)

    def default_separation(self, pulse_length: float) -> float:
        """Return the separation nearest to a duty cycle of 0.1 % that is within range."""
        wanted = float(f"{pulse_length / _DUTY_CYCLE:.12g}")
        return min(max(wanted, self.separation.low), self.separation.high)
