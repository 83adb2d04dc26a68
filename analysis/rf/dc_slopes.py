"""The slopes of DC curves along both voltages, at any bias that they cover."""

from collections.abc import Sequence

import numpy as np

from ..data import Floats, group_rows
from ..family import Curve
from ..qualification.slopes import noise
from .bias_points import steps


def slopes_at(curves: Sequence[Curve], gate: Floats, drain: Floats, *, exponential: bool) -> Floats:
    """Return rows of gm, its uncertainty, gds, its uncertainty and the current; NaN beyond them.

    Each curve is read at the drain voltage, and the readings are then followed across the curves.
    `exponential` follows the logarithm of the current there, as suits a bipolar device.
    """
    result = np.full((5, len(gate)), np.nan)
    if not curves:
        return result
    gates = np.array([curve.gate for curve in curves])
    groups = group_rows(steps(drain))
    drains = np.array([drain[rows].mean() for rows in groups])
    along = np.array([_local(curve.voltage, curve.current, drains) for curve in curves])
    for rows, (current, gds, gds_sigma) in zip(groups, along.T, strict=True):
        at, known = gate[rows], current[np.isfinite(current)]
        if exponential and len(known):
            sign = np.sign(known[np.argmax(np.abs(known))])
            current = np.where(sign * current > 0, current, np.nan)
            level, slope, sigma = _local(gates, np.log(sign * current), at)
            scale, base = sign * np.exp(level), current
            result[:2, rows], result[4, rows] = (scale * slope, np.abs(scale) * sigma), scale
        else:
            scale, base = np.ones(len(at)), np.ones(len(gates))
            result[4, rows], result[0, rows], result[1, rows] = _local(gates, current, at)
        result[2, rows] = scale * _local(gates, gds / base, at)[0]
        if (read := np.isfinite(gds_sigma / base)).any():
            sigma = np.interp(at, gates[read], np.abs(gds_sigma / base)[read])
            result[3, rows] = np.where(np.isnan(result[2, rows]), np.nan, np.abs(scale) * sigma)
    return result


def _local(x: Floats, y: Floats, at: Floats) -> Floats:
    """Return rows of value, slope and the slope's uncertainty, from the five nearest points.

    The uncertainty is what noise gives, with the change from polynomials through fewer points.
    A slope needs three points, and a value one that lies at the very level.
    """
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    result = np.full((3, len(at)), np.nan)
    if not len(x):
        return result
    slack = 1e-3 * np.abs(x).max() + 1e-9
    inside = (at >= x[0] - slack) & (at <= x[-1] + slack)
    offset = x - at[inside, None]
    order = np.argsort(np.abs(offset), axis=1, kind="stable")[:, :5]
    offset = np.take_along_axis(offset, order, axis=1)
    if len(x) < 3:
        result[0, inside] = np.where(np.abs(offset[:, 0]) <= slack, y[order[:, 0]], np.nan)
        return result
    reach = np.abs(offset).max(axis=1, keepdims=True)

    def weights(count: int) -> tuple[Floats, Floats]:
        solve = np.linalg.inv((offset / reach)[:, :count, None] ** np.arange(count))
        return solve[:, 0], solve[:, 1] / reach

    # On a short curve, scatter cannot be told from its bends, which count below.
    scatter = np.minimum(noise(x, y), np.abs(y)) if len(x) > 8 else np.zeros(len(x))
    y, chords = y[order], np.diff(y) / np.diff(x)
    for_value, for_slope = weights(order.shape[1])
    rise = y - y[:, :1]  # Equal readings then have no slope, not one of rounding errors.
    chord, *rivals = ((weights(n)[1] * rise[:, :n]).sum(axis=1) for n in range(2, len(y.T) + 1))
    slope = rivals[-1]
    # Polynomials can agree by chance on a grid too coarse for the curve, but it bends sharply then.
    bend = np.abs(rivals[0] - chord)
    coarse = bend if len(x) == 3 else bend**2 / (bend + np.abs(slope) + 1e-300)
    sigma = np.hypot(np.abs(rivals - slope).max(axis=0), coarse)
    sigma = np.hypot(sigma, np.linalg.norm(for_slope * scatter[order], axis=1))
    # A polynomial that falls where the readings only rise is ringing.
    spanned = chords[np.sort(order, axis=1)[:, :-1]]
    rings = (spanned * slope[:, None] < 0).all(axis=1)
    result[:, inside] = (for_value * y).sum(axis=1), *np.where(rings, np.nan, [slope, sigma])
    return result
