"""A table model as a circuit: its tensor spline as sums of products of splines in one variable.

The current is the sum of G(gate) T(temperature) H(drain). The G are the table's own B-splines, and
the T the few shapes that its dependence on temperature is made of. It is linear in each H, so
ngspice can hold those in nodes without Newton's method losing its way along the load line.
"""

import math
from typing import Any

import numpy as np
import scipy

from ...analysis.data import Floats
from ...analysis.models.spline import _ROUNDING
from ...analysis.models.table import TableModel
from .circuit import Circuit, across
from .device import build_device
from .tracing import Symbol, named, symbol

_TOLERANCE = 1e-5  # of the largest current that a bias has at any temperature
_FLOOR = 1e-3  # of the table's largest current; smaller ones are held to the same error as this


def build_table(circuit: Circuit, model: TableModel, form: str) -> None:
    """Make the circuit a table model."""
    largest = _short(np.abs(model.coefficients).max()) or 1.0
    weights, shapes = _separated(model.coefficients / largest)
    gate_knots, drain_knots, heat_knots = model.knots

    def channel(temperature: Symbol) -> Symbol:
        drain, control, source = circuit.ports
        gate, voltage = across(control, source), across(drain, source)
        if model.drive == "ib":
            gate = named("through", circuit.add("short", "sense", control, source))
        along = [_splines(drain_knots, part, voltage, tangent=True) for part in weights]

        def total(tangent: bool) -> Any:
            gates = _splines(gate_knots, np.eye(weights.shape[2]), gate, tangent=tangent)
            heats = _splines(heat_knots, shapes, temperature, tangent=tangent)
            rows = (sum(g * h for g, h in zip(gates, row, strict=True)) for row in along)
            return sum(t * row for t, row in zip(heats, rows, strict=True))

        level, straight = total(False), total(True)
        circuit.held |= {x.term for row in [*along, [level, straight]] for x in row}
        scale = circuit.parameter("imax", largest, "A; every current is in proportion to it")
        current: Symbol = scale * _levelled(level, straight - level, voltage)
        circuit.add("source", "channel", drain, source, current)
        return current

    if model.drive == "ib":
        circuit.warnings.append("no base voltage is modelled: the base is a short to the emitter")
    elif model.drive == "vbe":
        circuit.warnings.append("no base current is modelled: the base is an open circuit")
    build_device(circuit, model, form, channel)


def _separated(coefficients: Floats) -> tuple[Floats, Floats]:
    """Return weights by (shape, drain, gate), and the fewest shapes by (temperature, shape)."""
    rows = coefficients.reshape(-1, coefficients.shape[2])
    scaled = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), _FLOOR)
    basis = np.linalg.svd(scaled, full_matrices=False)[2].T
    for count in range(1, basis.shape[1] + 1):
        shapes = basis[:, :count]
        if np.abs(scaled - scaled @ shapes @ shapes.T).max() < _TOLERANCE:
            break
    return (coefficients @ shapes).transpose(), shapes


def _short(value: float) -> float:
    """Round to the digits that ngspice reads in a source."""
    return float(f"{value:.10e}")


def _splines(knots: Floats, columns: Floats, x: Any, *, tangent: bool) -> list[Symbol]:
    """Return a cubic B-spline of each column, continued along its tangent or else level."""
    spline, breaks = scipy.interpolate.BSpline(knots, columns, 3), np.unique(knots)
    starts = np.r_[breaks[0], breaks]
    taylor = np.array([spline(starts, nu) / math.factorial(nu) for nu in range(4)])
    taylor[2 if tangent else 1 :, [0, -1]] = 0.0
    edges = [_short(start) for start in starts]
    steps = [x - edge for edge in edges]

    def pieces(table: Floats, first: int, last: int) -> Any:
        if first < last:
            middle = (first + last + 1) // 2
            sides = pieces(table, first, middle - 1), pieces(table, middle, last)
            return np.where(x < edges[middle], *sides)
        *lower, value = [_short(c) for c in np.trim_zeros(table[:, first], "b")] or [0.0]
        for coefficient in reversed(lower):
            value = coefficient + steps[first] * value
        return value

    return [symbol(pieces(table, 0, len(breaks))) for table in np.moveaxis(taylor, 2, 0)]


def _levelled(level: Any, change: Any, voltage: Any) -> Any:
    """Add what lies beyond the table in gate and temperature, as `spline.continued` does."""
    # ngspice adds 1e-32 to a divisor, and the derivative squares it.
    left = 1 - abs(change) / np.maximum(abs(level), 1e-14)
    bend = (np.clip(left, -_ROUNDING, _ROUNDING) + _ROUNDING) ** 2 / (4 * _ROUNDING)
    return np.where(change * voltage < 0, level * np.maximum(left, bend), level + change)
