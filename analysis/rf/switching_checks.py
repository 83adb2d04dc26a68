"""What a predicted edge asks of the S-parameters beyond what they hold."""

import numpy as np

from ..data import Floats
from ..results import InsufficientDataError, quantity
from .step_response import bandwidth
from .switching_edges import LEAST_ON_EDGE, DrainEdge, Frame, change_of, top_of
from .switching_line import Line
from .switching_sum import Stage

_OUTSIDE = 0.01  # of the input's step
_FAR_FROM_DC = 0.1  # of the bandwidth
_COARSE = 0.25  # of the largest gain, from one frequency to the next
_SPARSE, _DRIFT, _DISPERSED = 0.02, 0.02, 0.05  # of the swing
_OTHER_FIXTURE = 0.1


def doubts(line: Line, stage: Stage, time: Floats, frame: Frame, shortest: float) -> list[str]:
    """Return the warnings, or refuse an edge of which the data tells too little."""
    found = [*_band(line, stage, time, frame, shortest), *_levels(stage, frame)]
    if np.isfinite(line.drain).all() and not stage.anchored:
        static, fast = line.drain[-1] - line.drain[0], stage.settled(*stage.levels[[0, -1]])
        if abs(static - fast) > _DISPERSED * abs(fast):
            causes = "heat, traps or too few biases"
            if line.supply is None:
                causes += f", or biases that are not on a {line.load:g} ohm load line"
            found.append(
                f"over all biases S21 gives a swing of {_round(fast, 'V')}, but the static drain "
                f"voltage changes by {_round(static, 'V')}: {causes}"
            )
    return found


def _band(line: Line, stage: Stage, time: Floats, frame: Frame, shortest: float) -> list[str]:
    frequency, found = stage.frequency, []
    lowest, highest = _round(frequency[0], "Hz"), _round(frequency[-1], "Hz")
    first = stage.gains[np.argmax(np.abs(stage.gains[:, 0])), 0]
    if abs(first.imag) >= abs(first.real):
        raise InsufficientDataError(
            f"S21 is far from real at {lowest}, so its value at DC is unknown; measure from a "
            "lower frequency, and check that port 1 is the gate"
        )
    if frame.fastest < shortest:
        found.append(
            f"data up to {highest} supports edges down to {_round(shortest, 's')}, and this one "
            f"takes {_round(frame.fastest, 's')} from 10 to 90 %: S21 is extrapolated"
        )
    band = bandwidth(frequency, stage.gains)
    if frequency[0] > min(_FAR_FROM_DC * band, 1 / np.ptp(time)):
        found.append(
            f"the lowest frequency, {lowest}, is far from DC for this response: S21 is "
            "extrapolated below it, and shows no slower heating or trapping"
        )
    if (jumps := stage.jumps).max() > _COARSE:
        where = _round(line.frequency[jumps.argmax()], "Hz")
        found.append(
            f"S21 jumps by {100 * jumps.max():.0f} % after {where}: a bad point, or frequencies "
            "too far apart to interpolate"
        )
    return found


def _levels(stage: Stage, frame: Frame) -> list[str]:
    ends, found = np.array([frame.base, frame.top]), []
    low, high = stage.levels[[0, -1]]
    inside = np.clip(ends, low, high)
    swing = stage.settled(*ends)
    if np.abs(ends - inside).max() > _OUTSIDE * np.ptp(ends):
        text = (
            f"the input, {ends[0]:.3g} to {ends[1]:.3g} V, leaves the measured biases, "
            f"{low:.3g} to {high:.3g} V"
        )
        if abs(stage.settled(*inside)) <= abs(swing) / 2:
            raise InsufficientDataError(f"{text}, for most of its swing; measure over its range")
        found.append(f"{text}: the nearest bias's S21 stands in beyond them")
    if abs(swing) <= 1e-3 * np.abs(stage.gains).max() * np.ptp(ends):
        raise InsufficientDataError(
            f"the transistor has no gain from {ends[0]:.3g} to {ends[1]:.3g} V, so it does not "
            "switch; check the levels, and that port 1 is the gate"
        )
    if (share := stage.uncertainty(*ends) / abs(swing)) > _SPARSE:
        found.append(
            f"the gain bends between the biases, which leaves {100 * share:.0f} % of the swing to "
            "interpolation; measure more gate levels"
        )
    return found


def drain_doubts(
    time: Floats, change: Floats, frame: Frame, transit: float, edge: DrainEdge
) -> list[str]:
    """Warn of a drain that is still moving where its swing is taken, or of an unresolved edge."""
    found = []
    early, late = (half.mean() for half in np.split(top_of(time, change, frame, transit), 2))
    brief = frame.settled[1] - frame.leading[2] < (edge.rise_time or 0) / 2
    if brief or 2 * abs(late - early) > _DRIFT * abs(edge.swing):
        found.append(
            "the drain has not settled by the end of the input's top, where swing is taken"
        )
    if edge.rise_time is None:
        found.append(f"the drain's edge is cut off, or has under {LEAST_ON_EDGE} samples")
    return found


def load_doubts(
    line: Line, stage: Stage, time: Floats, drain: Floats, current: Floats | None, frame: Frame
) -> list[str]:
    """Warn of a capture that was not taken on the load line of the S-parameters."""
    found = []
    rest = float(drain[0] - change_of(time, drain, frame)[0])
    expected = float(np.interp(frame.base, stage.levels, line.drain))
    if abs(rest - expected) > _OTHER_FIXTURE * np.abs(line.drain).max():
        found.append(
            f"the captured drain rests at {_round(rest, 'V')}, but the load line at "
            f"{_round(expected, 'V')}"
        )
    load = None if current is None else load_seen(time, drain, current, frame)
    if load is not None and abs(load / line.load - 1) > _OTHER_FIXTURE:
        found.append(f"the capture shows a load of {load:.3g} ohm, not {line.load:g} ohm")
    return found


def load_seen(time: Floats, drain: Floats, current: Floats, frame: Frame) -> float | None:
    """Return the drain's fall per ampere; None if the current does not move beyond its noise."""
    volts, amperes = (top_of(time, change_of(time, t, frame), frame, 0) for t in (drain, current))
    if not abs(amperes.mean()) > 5 * amperes.std():
        return None
    return float(-volts.mean() / amperes.mean())


def _round(value: float, unit: str) -> str:
    return quantity(float(f"{value:.3g}"), unit)
