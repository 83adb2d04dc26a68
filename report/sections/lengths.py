"""NDU against pulse length, the slow processes in it, and the timing that avoids them."""

import math
from dataclasses import replace
from functools import partial

from ...analysis import ndu_by_pulse_length, processes
from ...analysis.isolation import Process
from ...analysis.results import quantity
from ..content import Headline, Section, Table, picture_of
from ..inputs import Inputs


def fill(inputs: Inputs, section: Section) -> None:
    """Show the curves that there are, with the processes marked."""
    if inputs.data is None:
        return
    curves = found = None
    with section.attempt("NDU against pulse length"):
        curves = inputs.thermal("curves", ndu_by_pulse_length)
    with section.attempt("Slow processes"):
        found = inputs.thermal("processes", partial(processes, **inputs.chosen("noise_floor")))
    if curves:
        curves = replace(curves, **inputs.chosen("noise_floor"))
        section.lead = "Curve A sets pulses against static curves: each slow process makes a step."
        if any(curve.kind == "B" for curve in curves.curves):
            section.lead += " Curve B compares two quiescent points of equal power: only traps do."
    if drawn := [item for item in (curves, found if found and found.processes else None) if item]:
        caption = "NDU against pulse length. A stem marks each process's time constant and size."
        section.pictures.append(picture_of(caption, *drawn))
    if not found:
        return
    section.warnings += found.warnings
    measured = inputs.summary and inputs.summary.noise_floor
    basis = "given" if inputs.chosen("noise_floor") else "measured" if measured else "assumed"
    floor = f"NDU {found.noise_floor:.4f}, {basis}"
    rows = [(p.kind, _tau(p), f"{p.ndu:.3f}", _clean(p)) for p in found.processes]
    head = ("Process", "Time constant", "NDU", "Clean pulses")
    section.tables.append(Table(f"Against a noise floor of {floor}", head, rows or [("none",)]))
    if found.pulse_length:
        rest = f"separation {quantity(found.separation, 's')}, hold {quantity(found.hold, 's')}"
        section.headlines.append(
            Headline("Recommended pulse", quantity(found.pulse_length, "s"), rest)
        )
    section.headlines += [
        Headline("Trap time constant", _tau(p), f"moves the curves by NDU {p.ndu:.3f}")
        for p in found.processes
        if p.kind == "trap"
    ]


def _tau(process: Process) -> str:
    return f"{process.bound or ''} {quantity(process.tau, 's', process.tau_sigma)}".strip()


def _clean(process: Process) -> str:
    if not (longest := process.max_pulse_length):
        return "none measured"
    return "all" if longest == math.inf else f"up to {quantity(float(f'{longest:.2g}'), 's')}"
