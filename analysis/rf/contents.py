"""What a set of S-parameters holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..data import OK, Floats, unit_of
from ..results import Result, quantity
from .data import bias_names, matrices


@dataclass(frozen=True, repr=False)
class SContents(Result):
    """Counts, the bands in Hz, the reference in ohms, and the range of each known condition."""

    biases: int
    frequencies: int
    band: tuple[float, float]
    z0: float
    gaps: int
    noise_frequencies: int
    noise_band: tuple[float, float] | None
    ranges: dict[str, tuple[float, float]]
    unknown: dict[str, int]
    flagged: dict[str, int]

    def rows(self) -> list[tuple[str, str]]:
        """Return the result as labelled lines of text."""
        biases = f"{self.biases} bias{'es' * (self.biases > 1)}"
        rows = [("S-parameters", f"{biases}, against {self.z0:g} ohm")]
        rows.append(("frequencies", f"{self.frequencies}: {_span(self.band, 'Hz')}"))
        if self.noise_band:
            band = _span(self.noise_band, "Hz")
            rows.append(("noise frequencies", f"{self.noise_frequencies}: {band}"))
        for name, ends in self.ranges.items():
            lacking = f", unknown at {self.unknown[name]}" if name in self.unknown else ""
            rows.append((name, _span(ends, unit_of(name) or "") + lacking))
        if absent := [name for name in self.unknown if name not in self.ranges]:
            rows.append(("unknown", ", ".join(absent)))
        if self.gaps:
            rows.append(("gaps", f"{self.gaps} of {self.biases * self.frequencies} readings"))
        return rows + [(status, f"{n} of the biases") for status, n in self.flagged.items()]


def s_contents(data: xr.Dataset) -> SContents:
    """Describe S-parameter data."""
    frequency, s = matrices(data)
    levels = {name: np.ravel(data[name].values) for name in (*bias_names(data), "temperature")}
    known = {name: values[np.isfinite(values)] for name, values in levels.items()}
    noise = np.ravel(data["noise_frequency"].values) if "noise_frequency" in data else np.zeros(0)
    status = np.ravel(data["status"].values)
    return SContents(
        biases=len(s),
        frequencies=len(frequency),
        band=_ends(frequency),
        z0=data.attrs["z0"],
        gaps=int(np.count_nonzero(~np.isfinite(s).all(axis=(2, 3)))),
        noise_frequencies=len(noise),
        noise_band=_ends(noise) if len(noise) else None,
        ranges={name: _ends(values) for name, values in known.items() if len(values)},
        unknown={name: len(s) - len(v) for name, v in known.items() if len(v) < len(s)},
        flagged={str(k): int(n) for k, n in pd.Series(status[status != OK]).value_counts().items()},
    )


def _ends(values: Floats) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _span(ends: tuple[float, float], unit: str) -> str:
    plain = unit in ("V", "degC")
    texts = (f"{round(end, 3):zg} {unit}" if plain else quantity(end, unit) for end in ends)
    return " to ".join(dict.fromkeys(texts))
