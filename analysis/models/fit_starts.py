"""Starting values and bounds, scaled to the device by a few landmarks of its curves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..data import Floats
from ..results import InsufficientDataError
from .laws import Law, angelov, defaults_of, statz, tom1


class Range(NamedTuple):
    """A parameter's starting values, one for each attempt, its bounds and its unit.

    `scale` is a change that matters, by which a value near zero is judged.
    """

    starts: tuple[float, ...]
    scale: float
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""


class Landmarks(NamedTuple):
    """An n-type device's largest current and drain voltage, threshold, gate swing and knee."""

    current: float
    drain: float
    threshold: float
    swing: float
    knee: float


def ranges_of(law: Law, gate: Floats, drain: Floats, current: Floats) -> dict[str, Range]:
    """Return a law's parameters for the points of an n-type device; a user's start as written."""
    if law in _RANGES:
        return _RANGES[law](_landmarks(gate, drain, current))
    return {name: Range((value,), abs(value) or 1.0) for name, value in defaults_of(law).items()}


def outer_ranges(drain: Floats, current: Floats) -> dict[str, Range]:
    """Return the parameters of temperature and access resistance, which any law may take."""
    power, ohms = float((drain * current).max()), float(drain.max() / current.max())
    access = Range((0.01 * ohms,), 0.02 * ohms, 0.0, ohms, "ohm")
    return {
        "tci": Range((-2e-3,), 2e-3, -0.03, 0.03, "1/K"),
        "tcv": Range((0.0,), 2e-3, -0.05, 0.05, "V/K"),
        "tci_rth": Range((-0.1 / power,), 0.2 / power, -10 / power, 0.3 / power, "1/W"),
        "rs": access,
        "rd": access,
    }


def _landmarks(gate: Floats, drain: Floats, current: Floats) -> Landmarks:
    gate, drain, current = (values[drain > 0] for values in (gate, drain, current))
    if not np.ptp(gate):
        raise InsufficientDataError("one gate level does not show a law; measure several")
    # The most that each gate level carries: a transfer curve, whatever the order of the points.
    order = np.argsort(gate, kind="stable")
    levels, first = np.unique(gate[order], return_index=True)
    most = np.maximum.accumulate(np.maximum.reduceat(current[order], first))
    top = float(most[-1])
    rise = max(top - most[0], 0.02 * top)
    marks = top - rise * np.array([0.75, 0.25])
    low, high = np.interp(marks, most + 1e-9 * top * np.arange(len(most)), levels)
    slope = rise / 2 / max(high - low, 0.02 * np.ptp(levels))
    threshold = float(low - marks[0] / slope)
    # Each curve passes two thirds of its current near the knee.
    full = np.interp(gate, levels, most)
    past = (full > top / 2) & (current > full * 2 / 3)
    knee = float(drain[past].min())
    return Landmarks(top, float(drain.max()), threshold, float(levels[-1]) - threshold, knee)


def _angelov(at: Landmarks) -> dict[str, Range]:
    current, swing, alpha = at.current, at.swing, 1 / at.knee
    # The peak of gm may lie anywhere in the sweep, or beyond it; and a shift of that peak with Vds
    # may be quick or slow and of either sign. Each of these has a minimum of its own.
    place = np.array([0.5, 0.5, 0.5, 0.3, 0.8, 0.8, 0.5, 0.5])
    shift = np.array([0.0, -0.1, 0.1, 0.0, 0.0, -0.1, 0.1, -0.1])
    share = np.array([0.3, 0.1, 0.1, 0.45, 0.1, 0.45, 0.6, 0.6])
    middle = at.threshold + swing / 2
    return {
        "ipk": Range(tuple(current * place), current / 10, 0.0, 20 * current, "A"),
        "vpks": Range(
            tuple(at.threshold + swing * place), swing, middle - 5 * swing, middle + 5 * swing, "V"
        ),
        "dvpks": Range(tuple(swing * shift), swing, -2 * swing, 2 * swing, "V"),
        "p1": Range(tuple(1.2 / swing / place), 0.5 / swing, 0.0, 100 / swing, "1/V"),
        "p2": Range((0.0,), 4 / swing**2, unit="1/V^2"),
        # Below zero, the cubic would open the channel again under pinch-off.
        "p3": Range((1 / swing**3,), 8 / swing**3, 0.0, unit="1/V^3"),
        "alphar": Range(tuple(alpha * np.maximum(1 - 2 * share, 0.1)), alpha, 0, 50 * alpha, "1/V"),
        "alphas": Range(tuple(alpha * share), alpha / 2, 0.0, 50 * alpha, "1/V"),
        "lam": _lam(at),
    }


def _tom1(at: Landmarks) -> dict[str, Range]:
    q, early = np.array([1.0, 2.0, 1.5, 1.0]), np.array([0.0, 0.3, 0.1, -0.1])
    beta = at.current / (at.swing * (1 + early)) ** q
    power = at.current * at.drain
    return {
        "beta": Range(tuple(beta), beta.min() / 100, 0.0, unit="A/V^q"),
        "vto": _threshold(at, early),
        "q": Range(tuple(q), 0.5, 0.3, 6.0),
        "gamma": Range((0.0,), at.swing / at.drain / 2, -1.0, 1.0),
        "alpha": _alpha(at),
        # Below zero, the current has a pole.
        "delta": Range((0.05 / power,), 0.5 / power, 0.0, 100 / power, "1/W"),
    }


def _statz(at: Landmarks) -> dict[str, Range]:
    bend, early = np.array([10.0, 0.3, 2.0, 30.0]), np.array([0.1, 0.3, 0.2, 0.0])
    swing = at.swing * (1 + early)
    beta = at.current * (1 + bend) / swing**2
    return {
        "beta": Range(tuple(beta), beta.min() / 10, 0.0, unit="A/V^2"),
        "vto": _threshold(at, early),
        "b": Range(tuple(bend / swing), 1 / at.swing, 0.0, 1000 / at.swing, "1/V"),
        "alpha": _alpha(at),
        "lam": _lam(at),
    }


def _threshold(at: Landmarks, early: Floats) -> Range:
    starts = tuple(at.threshold - at.swing * early)
    return Range(starts, at.swing, at.threshold - 10 * at.swing, at.threshold + at.swing, "V")


def _alpha(at: Landmarks) -> Range:
    return Range((1 / at.knee,), 0.1 / at.knee, 0.0, 50 / at.knee, "1/V")


def _lam(at: Landmarks) -> Range:
    return Range((0.0,), 0.5 / at.drain, -0.9 / at.drain, 100 / at.drain, "1/V")


_RANGES: dict[Law, Callable[[Landmarks], dict[str, Range]]] = {
    angelov: _angelov,
    tom1: _tom1,
    statz: _statz,
}
