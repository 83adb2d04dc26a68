"""The frequency at which a gain falls to one: measured, extrapolated, or not to be told."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data import Floats
from ..results import Result, quantity

_SLOPE_SLACK = 4.0  # dB per decade either side of -20, two standard errors included
_MOST_SPREAD = 0.2
_OCTAVE = math.log(2) * (1 - 1e-9)
_CLOSE = math.log(1.25)
_DB = 20.0  # per decade, for a slope of one in ln(amplitude) against ln(frequency)


@dataclass(frozen=True, repr=False)
class Cutoff(Result):
    """fT or fmax at one bias.

    Attributes
    ----------
    value
        In Hz, or None if the data cannot tell; `reason` then says why.
    method
        ``"measured"`` where the gain falls through one, ``"extrapolated"`` along -20 dB per decade
        where the data has that slope, and ``"assumed"`` where it has too few frequencies to show.
    band, slope
        The frequencies in Hz that gave the value, and the gain's slope there in dB per decade.
    spread
        In Hz, the rms by which single frequencies disagree with the value. For an extrapolation
        that covers all from the band upward. It holds no error of the calibration, and is no
        uncertainty of where the gain really reaches one beyond the band.
    """

    value: float | None = None
    method: str | None = None
    band: tuple[float, float] | None = None
    slope: float | None = None
    spread: float | None = None
    reason: str | None = None

    def rows(self) -> list[tuple[str, str]]:
        """Return the result as labelled lines of text."""
        if self.value is None:
            return [("cannot tell", self.reason or "")]
        return [(self.amount, self.origin)]

    @property
    def amount(self) -> str:
        """The value: with its spread if measured, and else as the rough figure that it is."""
        if self.value is None:
            return "cannot tell"
        if self.method != "measured":
            return "about " + quantity(float(f"{self.value:.3g}"), "Hz")
        return quantity(self.value, "Hz", self.spread and max(self.spread, 1e-3 * self.value))

    @property
    def origin(self) -> str:
        """How and where the value was found, or why there is none."""
        if self.band is None:
            return self.reason or ""
        ends = dict.fromkeys(quantity(float(f"{end:.3g}"), "Hz") for end in self.band)
        how = "" if self.method == "measured" else " at -20 dB/decade, by convention,"
        slope = "" if self.slope is None else f", where the slope is {self.slope:.1f} dB/decade"
        return f"{self.method}{how} from {' to '.join(ends)}{slope}"


NO_GAIN = Cutoff(reason="no gain in the band")
_NEGATIVE = Cutoff(reason="the gain is negative or undefined")
_FEW = Cutoff(reason="too few frequencies to show a slope")
_OFF_SLOPE = Cutoff(reason="no octave falls at 20 dB/decade")


def cutoff(frequency: Floats, power_gain: Floats, spot: float | None = None) -> Cutoff:
    """Find where a power gain falls to one, or extrapolate from the frequency nearest `spot`."""
    kept = np.isfinite(power_gain) & (power_gain > 0) & (frequency > 0)
    if not kept.any():
        return _NEGATIVE
    x, y = np.log(frequency[kept]), np.log(power_gain[kept]) / 2
    # The product of frequency and gain is nearly level, so a running median removes only spikes.
    calm = _running_median(x + y) - x
    if not (calm > 0).any():
        return NO_GAIN
    spike = np.abs(y - calm) > 0.1 + 5 * np.median(np.abs(y - calm))
    x, y, calm = x[~spike], y[~spike], calm[~spike]
    if spot is not None and len(x) < 3 <= np.isfinite(power_gain).sum():
        return _NEGATIVE
    if spot is not None:
        return _from_spot(x, y, math.log(spot))
    found = _FEW if len(x) < 3 else _crossing(x, y, calm) or _extrapolated(x, y)
    return _NEGATIVE if not found.value and (power_gain < 0).sum() > len(x) else found


def _running_median(values: Floats) -> Floats:
    if len(values) < 7:
        return values
    # The ends take the median of the three outermost, which one wild reading cannot move.
    ends = sorted(values[:3])[1], sorted(values[-3:])[1]
    padded = np.concatenate([[ends[0]] * 2, values, [ends[1]] * 2])
    return np.sort(sliding_window_view(padded, 5), axis=1)[:, 2]


def _crossing(x: Floats, y: Floats, calm: Floats) -> Cutoff | None:
    """Return the first fall through one that lasts, if the band holds any."""
    below = np.concatenate([[0], np.cumsum(calm <= 0)])
    for last in map(int, np.flatnonzero((calm[:-1] > 0) & (calm[1:] <= 0))):
        start = min(int(np.searchsorted(x, x[last] - _CLOSE)), last)
        stop = int(np.searchsorted(x, x[last + 1] + _CLOSE, "right"))
        before = (below[last + 1] - below[start]) / (last + 1 - start)
        after = (below[stop] - below[last + 1]) / (stop - last - 1)
        if before > 0.25 or after < 0.5:
            continue
        near, gain = x[start:stop] - x[last], y[start:stop]
        law = np.polyfit(near, gain, 2 if len(near) > 4 else 1)
        roots = [r.real for r in np.roots(law) if not r.imag and near[0] <= r.real <= near[-1]]
        if not roots:
            continue
        root = min(roots, key=abs)
        slope, free = float(np.polyval(np.polyder(law), root)), len(near) - len(law)
        scatter = math.sqrt(np.sum((np.polyval(law, near) - gain) ** 2) / max(free, 1))
        if slope >= 0 or scatter > _MOST_SPREAD * -slope:
            return Cutoff(reason="the gain is too noisy or too level where it passes one")
        value = math.exp(x[last] + root)
        spread = value * scatter / -slope if free else None
        return Cutoff(value, "measured", _band(x, start, stop), _DB * slope, spread)
    return None


def _extrapolated(x: Floats, y: Floats) -> Cutoff:
    """Extrapolate from the octave that lies closest to a line of -20 dB per decade."""
    starts = np.arange(len(x))
    stops = np.maximum(np.searchsorted(x, x + _OCTAVE) + 1, starts + 3)
    starts, stops = starts[stops <= len(x)], stops[stops <= len(x)]
    if not len(starts):
        return _FEW
    tilt, error, scatter = _lines(x, x + y, starts, stops)
    fit = (_DB * (np.abs(tilt) + 2 * error) <= _SLOPE_SLACK) & (y[stops - 1] > 0)
    if not fit.any():
        return _OFF_SLOPE
    # A longer way to the cutoff makes more of the same fault.
    cost = (scatter + 1e-4) * (1 + np.abs(y[stops - 1]))
    best = np.flatnonzero(fit)[np.argmin(cost[fit])]
    start, stop = int(starts[best]), int(stops[best])
    level = float(np.mean((x + y)[start:stop]))
    return _checked(x, y, level, start, _band(x, start, stop), float(tilt[best]))


def _from_spot(x: Floats, y: Floats, spot: float) -> Cutoff:
    at = int(np.argmin(np.abs(x - spot)))
    if abs(x[at] - spot) > _CLOSE:
        return Cutoff(reason="no usable gain near the spot frequency")
    if y[at] <= 0:
        return Cutoff(reason="no gain at the spot frequency")
    band = _band(x, at, at + 1)
    if len(x) < 3:
        return Cutoff(math.exp(x[at] + y[at]), "assumed", band)
    start = min(int(np.searchsorted(x, x[at] - _OCTAVE / 2)), max(at - 1, 0), len(x) - 3)
    stop = max(int(np.searchsorted(x, x[at] + _OCTAVE / 2, "right")), start + 3)
    tilt, error, _ = _lines(x, x + y, np.array([start]), np.array([stop]))
    if _DB * (abs(tilt[0]) + 2 * error[0]) > _SLOPE_SLACK:
        return Cutoff(reason="the gain does not fall at 20 dB/decade at the spot frequency")
    return _checked(x, y, float(x[at] + y[at]), start, band, float(tilt[0]))


def _checked(
    x: Floats, y: Floats, level: float, start: int, band: tuple[float, float], tilt: float
) -> Cutoff:
    """Hold an extrapolation against every higher frequency at which there is gain."""
    misses = (x + y - level)[start:][y[start:] > 0]
    spread, value = math.sqrt(np.mean(misses**2)), math.exp(level)
    if spread > _MOST_SPREAD:
        return Cutoff(reason="higher frequencies leave the line of 20 dB/decade")
    return Cutoff(value, "extrapolated", band, _DB * (tilt - 1), value * spread)


def _lines(x: Floats, y: Floats, starts: np.ndarray, stops: np.ndarray) -> tuple[Floats, ...]:
    """Return each window's slope, its standard error, and the scatter about the window's mean."""
    x, y, count = x - x.mean(), y - y.mean(), stops - starts
    totals = np.zeros((5, len(x) + 1))
    np.cumsum([x, y, x * x, x * y, y * y], axis=1, out=totals[:, 1:])
    mx, my, xx, xy, yy = (totals[:, stops] - totals[:, starts]) / count
    xx, xy, yy = np.maximum(xx - mx * mx, 1e-30), xy - mx * my, np.maximum(yy - my * my, 0)
    slope = xy / xx
    return slope, np.sqrt(np.maximum(yy - slope * xy, 0) / xx / (count - 2)), np.sqrt(yy)


def _band(x: Floats, start: int, stop: int) -> tuple[float, float]:
    low, high = (float(f"{math.exp(x[place]):.12g}") for place in (start, stop - 1))
    return low, high
