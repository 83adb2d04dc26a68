"""The drain's response as a sum over biases, each of which filters its own part of the input.

Bias k has the weight w_k(u) at the gate level u, and the weights add up to one. With W_k their
integrals, the textbook sum passes W_k(x) of the source x through S21_k / 2. But the gate lags the
source, x = u + tau(u) du/dt, so the transistor is not yet at the bias that the source is crossing.
The parts here are W_k(u) + tau_k dW_k(u)/dt. They still add up to x, so a small signal gets
exactly S21 whatever tau is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..data import Floats
from .data import Complex
from .step_response import at_dc, bandwidth, filtered, refined, transit_time
from .switching_line import Line

_PER_INTERVAL = 32  # points of the weights' table between two biases
_MOST_LAG = 5.0  # times the time constant of S21's bandwidth
# Static steps of the drain agree with S21 if the median and the summed misses are within these.
_STATIC_STEP, _STATIC_SWING = 0.01, 0.1


@dataclass(frozen=True)
class Stage:
    """A transistor between its source and load, as a function of the input's level.

    `gains` is the drain's change per volt of input, by bias and frequency. `shares` holds each
    bias's W_k on `grid`, `anchored` if they reproduce the static drain voltages. `jumps` is
    what interpolation had to bridge after each measured frequency.
    """

    frequency: Floats
    levels: Floats
    gains: Complex
    dc: Floats
    lags: Floats
    grid: Floats
    shares: Floats
    anchored: bool
    jumps: Floats

    @classmethod
    def of(cls, line: Line, *, at_gate: bool) -> Self:
        """Take the input to be the gate's own voltage, or else the source's open-circuit one."""
        frequency, s11, s21 = line.frequency, line.s[..., 0, 0], line.s[..., 1, 0]
        levels, lags = line.source, _gate_lags(frequency, s11, bandwidth(frequency, s21))
        if at_gate:
            levels, lags = line.gate, np.zeros(len(lags))
        frequency, gains, jumps = refined(frequency, s21 / (1 + s11 if at_gate else 2), lags)
        dc = at_dc(frequency, gains)
        grid, shares = _shares(levels)
        anchored = _anchor(shares, dc, line.drain)
        return cls(frequency, levels, gains, dc, lags, grid, shares, anchored, jumps)

    @property
    def time_constant(self) -> float:
        """The slowest time constant among the biases that have much gain."""
        strong = np.abs(self.dc) >= 0.2 * np.abs(self.dc).max()
        least = min(bandwidth(self.frequency, row[None]) for row in self.gains[strong])
        return max(1 / (2 * np.pi * least), float(self.lags.max()))

    @property
    def transit(self) -> float:
        """The delay that remains at the top of the band, as of a cable."""
        return transit_time(self.frequency, self.gains)

    def settled(self, first: float, last: float) -> float:
        """Return the drain's change between two levels, from the gains at DC."""
        return float(self.dc @ np.diff(self._parts(np.array([first, last])))[:, 0])

    def uncertainty(self, first: float, last: float) -> float:
        """Return how much that change depends on how the gain runs between the biases."""
        low, high = sorted((first, last))
        ends = np.clip(self.levels, low, high)
        straight = np.interp((ends[1:] + ends[:-1]) / 2, self.levels, self.dc) * np.diff(ends)
        curved = self.dc @ np.diff(self._parts(ends))
        return float(np.linalg.norm(curved - straight))

    def response(self, trace: Floats, step: float) -> Floats:
        """Return the drain's change for an input that has rested at its first sample."""
        parts = self._parts(self._lagged(trace, step) if self.lags.any() else trace)
        past = np.pad(parts, ((0, 0), (2, 0)), "edge")
        parts += self.lags[:, None] * (1.5 * parts - 2 * past[:, 1:-1] + 0.5 * past[:, :-2]) / step
        used = np.ptp(parts, axis=1) > 0
        used[np.argmax(np.abs(self.dc))] = True
        return filtered(self.frequency, self.gains[used], parts[used], step)

    def _parts(self, level: Floats) -> Floats:
        """Return each W_k. Beyond the measured biases, the nearest one stands in."""
        parts = np.array([np.interp(level, self.grid, share) for share in self.shares])
        parts[0] += np.minimum(level - self.grid[0], 0)
        parts[-1] += np.maximum(level - self.grid[-1], 0)
        return parts

    def _lagged(self, trace: Floats, step: float) -> Floats:
        """Solve for u by second-order backward differences, which are stable at any step."""
        reach = np.ptp(trace) + np.ptp(self.grid)
        low, high = min(trace.min(), self.grid[0]), max(trace.max(), self.grid[-1])
        grid = np.concatenate([[low - reach], self.grid, [high + reach]])
        charge = self.lags @ self._parts(grid) / step
        table = np.maximum.accumulate(grid + 1.5 * charge)
        last = before = float(np.interp(trace[0], grid, charge))
        level = []
        for value in trace.tolist():
            known = value + 2 * last - 0.5 * before
            level.append(float(np.interp(known, table, grid)))
            last, before = (known - level[-1]) / 1.5, last
        return np.array(level)


def _shares(levels: Floats) -> tuple[Floats, Floats]:
    """Integrate the weights of a cubic through the biases, with slopes from the neighbours."""
    unit, widths = np.eye(len(levels)), np.diff(levels)
    slopes = np.asarray(np.gradient(unit, levels, axis=1, edge_order=2))
    x = np.arange(1, _PER_INTERVAL + 1) / _PER_INTERVAL
    far = x**3 - x**4 / 2
    areas = widths[:, None] * (
        unit[:, :-1, None] * (x - far)
        + unit[:, 1:, None] * far
        + (widths * slopes[:, :-1])[..., None] * (x**2 / 2 - 2 * x**3 / 3 + x**4 / 4)
        + (widths * slopes[:, 1:])[..., None] * (x**4 / 4 - x**3 / 3)
    )
    areas += np.cumsum(areas[..., -1:], axis=1) - areas[..., -1:]
    grid = np.append(levels[0], levels[:-1, None] + widths[:, None] * x)
    return grid, np.pad(areas.reshape(len(levels), -1), ((0, 0), (1, 0)))


def _anchor(shares: Floats, dc: Floats, drain: Floats) -> bool:
    """Make the shares reproduce the static drain voltages, if those agree with S21 on the whole.

    Threshold and knee bend the gain between two biases, where no interpolation can follow it.
    Heat and traps instead set static and RF gain apart at most biases; then S21 alone must count.
    """
    static = np.diff(drain)
    if not (np.isfinite(static).all() and static.any()):
        return False
    miss = static - np.diff(dc @ shares[:, ::_PER_INTERVAL])
    large = np.abs(static) >= 0.2 * np.abs(static).max()
    errors = miss[large] / static[large]
    # Misses of both signs, as of heat at one end and traps at the other, may centre on zero too.
    if max(abs(np.median(errors)), np.quantile(np.abs(errors), 0.25)) > _STATIC_STEP:
        return False
    if np.abs(miss).sum() > _STATIC_SWING * np.abs(static).sum():
        return False
    place = np.arange(shares.shape[1]) / _PER_INTERVAL
    for interval, volts in enumerate(miss):
        stronger = interval + int(abs(dc[interval + 1]) > abs(dc[interval]))
        if abs(dc[stronger]) > 0.02 * np.abs(dc).max():
            x = np.clip(place - interval, 0, 1)
            shares[stronger] += volts / dc[stronger] * x**2 * (3 - 2 * x)
    return True


def _gate_lags(frequency: Floats, s11: Complex, band: float) -> Floats:
    """Return the pole of S11 = (a + b jw) / (1 + tau jw), fitted within the stage's bandwidth."""
    used = frequency <= max(band, frequency[3])
    jw, lags = 1j * frequency[used] / band, []
    for row in s11[:, used]:
        lag = 0.0
        for _ in range(5):
            # Dividing by the last denominator turns the linear problem's error into that of S11.
            terms = np.array([np.ones(len(jw)), jw, -jw * row, row]) / np.abs(1 + lag * jw)
            real = np.hstack([terms.real, terms.imag]).T
            # The last equation settles a flat S11, which has no pole, on no lag.
            real = np.vstack([real, [0, 0, 1e-3, 0]])
            lag = float(np.clip(np.linalg.lstsq(real[:, :3], real[:, 3])[0][2], 0, _MOST_LAG))
        lags.append(lag)
    return np.asarray(np.divide(lags, 2 * np.pi * band))
