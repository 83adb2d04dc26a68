"""Curves along the gate. Each point is a flight of its own, so every limit guards it as usual."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from bluesky.utils import MsgGenerator
from ophyd.utils import LimitError

from ..devices import PulsedIVAnalyzer, Range
from ..devices.settings import Family
from .families import static_family
from .runs import Columns, Run, end_family, measure_curve

_STRIDE = 5  # of a diode's points, until it conducts
_DECADES = 6  # below its limit, where a gate counts as conducting


def gate_families(whole: Family, dwell: float) -> list[Family]:
    """Return the settings of one curve along the gate for each of a family's drain levels."""
    Range(1e-3, 60).check("dwell", dwell, "s")
    if whole.quiescent is None:
        whole = replace(whole, sweep_rate=1.0, step=dwell)
    return [replace(whole, drain=(level,)) for level in whole.drain]


def gummel_families(
    analyzer: PulsedIVAnalyzer,
    largest: float,
    collector: float,
    decades: float,
    points: int,
    dwell: float,
    options: Mapping[str, Any],
) -> list[Family]:
    """Return the settings of a Gummel plot, whose first point bounds the current of the rest."""
    if analyzer.drive != "ib":
        raise LimitError("a Gummel plot needs an analyzer that forces the base current: drive 'ib'")
    _require_reading(analyzer, "Vbe")
    analyzer.gate_range.check("largest_base", largest, "A")
    analyzer.capabilities.drain_voltage.check("at_drain", collector, "V")
    Range(0.1, 12).check("decades", decades)
    Range(2, 10_000).check("points", points)
    if points != int(points):
        raise LimitError(f"points is {points}; it must be an integer")
    if largest * collector <= 0:
        raise LimitError("largest_base and at_drain must both be above zero, or for a pnp below")
    base = largest * np.logspace(0, -decades, int(points))
    return gate_families(static_family(analyzer, base.tolist(), [collector], **options), dwell)


def diode_family(
    analyzer: PulsedIVAnalyzer,
    forward: float,
    limit: float | None,
    step: float,
    dwell: float,
    averages: int,
) -> Family:
    """Return the settings of a gate diode's curve."""
    if analyzer.drive != "vgs":
        raise LimitError("a bipolar device's junction is measured by gummel_sweep")
    _require_reading(analyzer, "the gate current")
    if limit is None and analyzer.limits.gate_current is None:
        raise LimitError("a forward gate needs gate_current_limit, or the device's gate_current")
    analyzer.gate_range.check("forward_gate", forward, "V")
    Range(1e-3, 1).check("step", step, "V")
    Range(_STRIDE * step, math.inf).check("the size of forward_gate", abs(forward), "V")
    levels = np.linspace(0, forward, 1 + math.ceil(abs(forward) / step - 1e-9)).tolist()
    whole = static_family(analyzer, levels, [0.0], averages=averages)
    return gate_families(replace(whole, gate_current_limit=limit), dwell)[0]


def _require_reading(analyzer: PulsedIVAnalyzer, what: str) -> None:
    if analyzer.capabilities.gate_reading is None:
        raise LimitError(f"the {analyzer.capabilities.model} does not read {what}")


def measure_gates(run: Run, curves: Sequence[Family]) -> MsgGenerator[xr.Dataset | None]:
    """Measure curves along the gate as one family; return its data, or None in a dry run."""
    columns: Columns = {}
    for family in curves:
        for gate in family.gate:
            yield from measure_curve(run, family, gate, columns)
        run.curves += 1
    return end_family(run, curves[0], columns)


def measure_diode(run: Run, family: Family) -> MsgGenerator[xr.Dataset | None]:
    """Stride until the gate conducts, go back for the points between, and stop at the limit."""
    analyzer, levels = run.analyzer, family.gate
    assert analyzer.capabilities.gate_reading is not None
    limit = min(filter(None, (family.gate_current_limit, analyzer.limits.gate_current)))
    least = max(analyzer.capabilities.gate_reading.low, limit / 10**_DECADES)
    columns: Columns = {}

    def flagged() -> bool:
        return bool(columns) and columns["status"][-1] != "ok"

    for stride in range(0, len(levels), _STRIDE):
        yield from measure_curve(run, family, levels[stride], columns)
        # A dry run reads nothing, and goes through every point.
        if not columns or flagged() or abs(columns["ig"][-1]) > least:
            break
    last = stride if flagged() else len(levels)
    for place in range(max(stride - _STRIDE + 1, 0), last):
        if place != stride:
            yield from measure_curve(run, family, levels[place], columns)
            if flagged():
                break
    run.curves += 1
    return end_family(run, family, columns)
