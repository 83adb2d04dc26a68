"""Rs + Rd from the way that a cold channel's resistance falls with the gate voltage."""

import numpy as np

from ..data import Floats

_LEAST_BIASES, _LEAST_RATIO = 3, 1.2
_REPEATABILITY = 1e-4  # of a resistance, at the very best


def access_resistance(gate: Floats, total: Floats) -> tuple[float, float] | None:
    """Return the part of the `total` that the gate does not move, and its uncertainty.

    The channel's conductance is a line in the gate voltage, as in total = R + K / (Vgs - Vt), or
    a curve of the second or third degree. The uncertainty of each holds the change that the next
    degree makes, and the least uncertain is returned. None if the biases are too few or too alike.
    """
    distinct = len(np.unique(gate.round(3)))
    if distinct < _LEAST_BIASES or not 0 < _LEAST_RATIO * total.min() < total.max():
        return None
    x = (gate - gate.mean()) / np.ptp(gate)
    fits = [_fit(x, total, degree) for degree in range(1, min(distinct - 2, 4) + 1)]
    # Three biases fit any line, and leave the whole channel in doubt.
    others = [value for value, _ in fits[1:]] or [total.min()]
    found = [
        (v, float(np.hypot(s, v - other))) for (v, s), other in zip(fits, others, strict=False)
    ]
    value, sigma = min(found, key=lambda pair: pair[1])
    return (value, sigma) if np.isfinite(sigma) else None


def _fit(x: Floats, total: Floats, degree: int) -> tuple[float, float]:
    """Search the one nonlinear unknown on ever finer grids."""
    powers, low, high = np.vander(x, degree + 1), 0.0, 0.995 * total.min()
    for level in range(4):
        trials = np.linspace(low, high, 60)
        channel = total - trials[:, None]
        design = powers * (channel**2 / total)[..., None]  # Errors count as shares of the total.
        wanted = (channel / total)[..., None]
        costs = np.sum((design @ (np.linalg.pinv(design) @ wanted) - wanted) ** 2, axis=(1, 2))
        best = int(costs.argmin())
        if not level and best in (0, len(trials) - 1):
            return float(trials[best]), np.inf
        low, high = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
    slopes = np.column_stack([1 / total, design[best]])
    scatter = max(np.sqrt(costs[best] / max(len(x) - degree - 2, 1)), _REPEATABILITY)
    return float(trials[best]), float(scatter * np.linalg.norm(np.linalg.pinv(slopes)[0]))
