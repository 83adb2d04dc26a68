"""Imported S-parameters as the streams of a run, and back.

The primary stream is that of a measurement, with a row per bias. Noise parameters, which no plan
measures, have frequencies of their own and stand in the stream ``noise``.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..analysis import InsufficientDataError, IVRecorder
from ..analysis.rf.data import NOISE, combine_s
from .journal import RunInfo

if TYPE_CHECKING:
    from .store import Store


def streams_of(data: xr.Dataset) -> dict[str, dict[str, NDArray[Any]]]:
    """Return the columns of each stream."""

    def with_axis(axis: str, names: Sequence[str]) -> dict[str, NDArray[Any]]:
        hertz = np.tile(data[axis].values, (data.sizes["bias"], 1))
        return {axis: hertz} | {name: data[name].values for name in names}

    streams = {"primary": with_axis("frequency", [str(n) for n in data if n not in NOISE])}
    if "noise_frequency" in data.dims:
        streams["noise"] = with_axis("noise_frequency", list(NOISE))
    return streams


def s_of_runs(store: "Store", runs: Sequence[RunInfo]) -> xr.Dataset:
    """Return the S-parameters of runs, with the noise parameters of those that were imported."""
    parts = []
    for run in runs:
        recorder = _WithNoise()
        store.replay([run], recorder)
        if recorder.has_s_data:
            parts.append(recorder.s_data)
    if not parts:
        raise InsufficientDataError("these runs hold no S-parameters")
    return combine_s(parts)


class _WithNoise(IVRecorder):
    """A recorder for one run."""

    def __init__(self) -> None:
        super().__init__()
        self._stream: str | None = None
        self._noise: list[Mapping[str, Any]] = []

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        super().__call__(name, doc)
        if name == "descriptor" and doc["data_keys"].keys() == {"noise_frequency", *NOISE}:
            self._stream = doc["uid"]
        elif name == "event_page" and doc["descriptor"] == self._stream:
            self._noise.append(doc["data"])
        elif name == "event" and doc["descriptor"] == self._stream:
            self._noise.append({key: [value] for key, value in doc["data"].items()})

    @property
    def s_data(self) -> xr.Dataset:
        data = super().s_data
        if not self._noise:
            return data
        hertz = np.asarray(self._noise[0]["noise_frequency"][0])
        data = data.assign_coords(noise_frequency=("noise_frequency", hertz, {"units": "Hz"}))
        for name, (unit, kind) in NOISE.items():
            values: NDArray[Any] = np.concatenate([page[name] for page in self._noise]).astype(kind)
            data[name] = (("bias", "noise_frequency"), values, {"units": unit} if unit else {})
        return data
