"""Find the source levels that give wanted drain voltages behind a series resistance."""

import numpy as np

from ..settings import Floats

OHMS = 50.0


class LoadLine:
    """The drain voltage against the source level, learnt from below at one gate level and timing.

    The first source level is the wanted voltage, which a passive device cannot exceed. Beyond the
    highest level tried, the curve is extrapolated along its last slope, but by no more than half
    the room that is left under a ceiling: past its knee a transistor takes every further volt
    itself, and more as it heats. Each polarity stands alone.
    """

    def __init__(self, scale: float, noise: float) -> None:
        self._resolution, self._noise = 0.04 * scale, noise
        self._known = np.empty((0, 2))

    def add(self, sources: Floats, voltages: Floats) -> None:
        """Note readings, which replace earlier ones too close to give a slope with them."""
        kept = [(0.0, 0.0)]
        newest = np.column_stack([sources, voltages])[np.argsort(-np.abs(sources))]
        for source, voltage in np.concatenate([newest, self._known]).tolist():
            near = min(self._resolution, 0.2 * abs(source))
            apart = (abs(source - s) > near and abs(voltage - v) > self._noise for s, v in kept)
            if np.isfinite(voltage) and (all(apart) or (source and len(kept) == 1)):
                kept.append((source, voltage))
        self._known = np.array(kept[1:]).reshape(-1, 2)

    def sources(
        self,
        targets: Floats,
        last: tuple[Floats, Floats] | None,
        *,
        ceilings: tuple[float, float],
        current: float,
        power: float,
    ) -> Floats:
        """Return the next source levels, given the ``last`` (sources, voltages) of these targets.

        ``ceilings`` are the magnitudes that the drain may touch, (negative, positive). No level
        goes beyond one that has exceeded ``current`` or ``power``.
        """
        levels = np.zeros(len(targets))
        for sign, ceiling in zip((-1, 1), ceilings, strict=True):
            if not (side := sign * targets > 0).any():
                continue
            wanted, (source, voltage) = sign * targets[side], self._side(sign)
            level = _along(wanted, source, voltage)
            if last is not None:
                # Each point's own miss counts, whatever the error of the curve through them all.
                own = sign * last[0][side] - _along(sign * last[1][side], source, voltage)
                level += np.nan_to_num(own)
            drawn = (source[-1] - voltage[-1]) / OHMS
            ceiling = min(ceiling, power / max((level - wanted).max() / OHMS, 1e-12))
            advance = max((max(ceiling, wanted.max()) - voltage[-1]) / 2, 0.02 * wanted.max())
            if drawn > current or drawn * voltage[-1] > power:
                most = np.full(len(wanted), source[-1])
            else:
                most = np.maximum(source[-1] + advance, wanted)
            levels[side] = sign * np.clip(level, 0.0, most)
        return levels

    def _side(self, sign: int) -> tuple[Floats, Floats]:
        rows = sign * self._known[sign * self._known[:, 0] > 0]
        source, voltage = np.vstack([[0.0, 0.0], rows[np.argsort(rows[:, 0])]]).T
        return source, np.maximum.accumulate(voltage) + 1e-9 * np.arange(len(voltage))


def _along(wanted: Floats, source: Floats, voltage: Floats) -> Floats:
    slope = 1.0 if len(source) < 2 else (source[-1] - source[-2]) / (voltage[-1] - voltage[-2])
    beyond = np.maximum(wanted - voltage[-1], 0.0)
    levels: Floats = np.interp(wanted, voltage, source) + beyond * np.clip(slope, 0.1, 200.0)
    return levels
