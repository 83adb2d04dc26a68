"""Imported S-parameters as the streams of a run, which `IVRecorder` reads back.

The primary stream is that of a measurement, with a row per bias. Noise parameters, which no plan
measures, have frequencies of their own and stand in the stream ``noise``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis.rf.data import NOISE


def streams_of(data: xr.Dataset) -> dict[str, dict[str, NDArray[Any]]]:
    """Return the columns of each stream."""

    def with_axis(axis: str, names: Sequence[str]) -> dict[str, NDArray[Any]]:
        hertz = np.tile(data[axis].values, (data.sizes["bias"], 1))
        return {axis: hertz} | {name: data[name].values for name in names}

    streams = {"primary": with_axis("frequency", [str(n) for n in data if n not in NOISE])}
    if "noise_frequency" in data.dims:
        streams["noise"] = with_axis("noise_frequency", list(NOISE))
    return streams
