"""What a circuit simulator would meet in a fitted model, and its NDU does not show."""

from dataclasses import replace

import numpy as np

from ..results import quantity
from .compact import CompactModel
from .fit_sample import Sample

_SMALL = 0.01  # of the largest current
#: The sign with which a parameter of the published laws makes the current fall with Vds.
_FALLING = {"dvpks": 1, "lam": -1, "gamma": -1, "delta": 1}


def hazards(model: CompactModel, sample: Sample) -> list[str]:
    """Return warnings about a FET's model, within the measured range and just outside it."""
    return [*_beyond(model, sample), *_falling(model, sample)] if model.drive == "vgs" else []


def _falling(model: CompactModel, sample: Sample) -> list[str]:
    """Warn where the current falls with Vds at a constant channel temperature."""
    sign = model.polarity
    gate, drain = sign * sample.points["gate"], sign * sample.points["drain"]
    gates, drains = np.linspace(gate.min(), gate.max(), 41), np.linspace(0, drain.max(), 81)
    cold = replace(model, parameters={k: v for k, v in model.parameters.items() if k != "tci_rth"})
    current = sign * cold.current(sign * gates[:, None], sign * drains, model.reference)
    fall = np.nan_to_num(np.maximum.accumulate(current, axis=1) - current)
    row, end = np.unravel_index(fall.argmax(), fall.shape)
    if not fall[row, end] > _SMALL * np.abs(sample.points["reading"]).max():
        return []
    levels = sign * np.array([gates[row], drains[current[row, :end].argmax()], drains[end]])
    at, start, stop = (quantity(float(f"{level:z.3g}"), "V") for level in levels)
    advice = "if the curves droop with heat, fit with self-heating"
    if sample.heating != "none" or not _droops(sample):
        causes = [k for k, way in _FALLING.items() if way * model.parameters.get(k, 0.0) > 0]
        advice = f"try zero as a bound of {', '.join(causes)}" if causes else "try another law"
    return [
        f"the output conductance is negative without any heat: at Vgs = {at} the current falls by "
        f"{quantity(float(f'{fall[row, end]:.2g}'), 'A')} from Vds = {start} to {stop}; {advice}"
    ]


def _droops(sample: Sample) -> bool:
    """Tell whether any measured curve ends clearly below its peak."""
    small = _SMALL * np.abs(sample.points["reading"]).max()
    for curve in (curve for family in sample.families for curve in family.curves):
        current = (sample.polarity * curve.current[np.isfinite(curve.current)])[:: sample.polarity]
        if len(current) and current.max() - current[-1] > small:
            return True
    return False


def _beyond(model: CompactModel, sample: Sample) -> list[str]:
    """Warn of what a simulator would meet just outside the measured range."""
    sign, notes = model.polarity, []
    gate, drain = sign * sample.points["gate"], sign * sample.points["drain"]
    small = _SMALL * np.abs(sample.points["reading"]).max()
    gates = gate.min() - np.ptp(gate) * np.linspace(0, 2, 81)
    current = sign * model.current(sign * gates, sign * drain.max(), model.reference)
    if (again := current > np.minimum.accumulate(current) + small).any():
        where = quantity(float(f"{sign * gates[again][0]:.3g}"), "V")
        notes.append(
            f"the channel opens again beyond Vgs = {where}; measure further into pinch-off"
        )
    drains = drain.max() * np.linspace(1, 3, 41)
    current = sign * model.current(sign * gate.max(), sign * drains, model.reference)
    if (wrong := current < -small).any():
        where = quantity(float(f"{sign * drains[wrong][0]:.2g}"), "V")
        notes.append(f"the current changes sign beyond Vds = {where}")
    return notes
