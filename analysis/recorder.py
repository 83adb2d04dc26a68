"""Turn bluesky documents into IV data, waveforms and S-parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from .data import DRIVES, NOT_FOR_HEAT, Ints, combine, iv_data
from .results import InsufficientDataError
from .rf.data import NOISE, combine_s
from .rf.rows import from_rows, with_noise
from .waveform import waveform_data

Document = Mapping[str, Any]

_RUN_ATTRIBUTES = ("chuck_sigma", "chuck_gain_sigma", "warnings")
_GATE_SWEEPS = ("transfer_iv", "gate_diode", "gummel_sweep", "qualify_device")
_MISLEADING_PLANS = ("trap_recovery", "measure_bias_tees", *_GATE_SWEEPS)


@dataclass
class _Run:
    start: Document
    keys: dict[str, Document] = field(default_factory=dict)
    pages: list[Document] = field(default_factory=list)
    waveforms: list[Document] = field(default_factory=list)
    sweeps: list[Document] = field(default_factory=list)
    noise: list[Document] = field(default_factory=list)
    cached: xr.Dataset | None = None


class IVRecorder:
    """A callback that gathers the IV points, waveforms and S-parameters of every run it is shown.

    Runs that hold none are passed over, so it can stay subscribed to a RunEngine.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Forget every run seen so far."""
        self._runs: dict[str, _Run] = {}
        self._streams: dict[str, tuple[_Run, str]] = {}

    def __call__(self, name: str, doc: Document) -> None:
        """Take one document."""
        if name == "start" and doc.get("drive") in DRIVES:
            self._runs[doc["uid"]] = _Run(doc)
        elif name == "descriptor" and doc["run_start"] in self._runs:
            self._describe(self._runs[doc["run_start"]], doc)
        elif name == "event" and doc["descriptor"] in self._streams:
            columns = {key: [value] for key, value in doc["data"].items()}
            self._add(doc["descriptor"], {"seq_num": [doc["seq_num"]], "data": columns})
        elif name == "event_page" and doc["descriptor"] in self._streams:
            self._add(doc["descriptor"], doc)

    @property
    def has_data(self) -> bool:
        """Whether any IV point has arrived."""
        return any(run.pages for run in self._runs.values())

    @property
    def data(self) -> xr.Dataset:
        """The IV points so far, in the order of their runs."""
        if not self.has_data:
            raise InsufficientDataError("these runs hold no IV points")
        runs = [run for run in self._runs.values() if run.pages]
        for run in runs:
            if run.cached is None:
                run.cached = _points(run)
        data = combine(run.cached for run in runs if run.cached is not None)
        return data.assign_attrs(runs=[run.start["uid"] for run in runs])

    @property
    def waveforms(self) -> list[xr.Dataset]:
        """The oscilloscope captures so far: traces along ``time``, conditions as scalars."""
        return [_waveform(run, row) for run in self._runs.values() for row in run.waveforms]

    @property
    def has_s_data(self) -> bool:
        """Whether the S-parameters of any bias have arrived."""
        return any(run.sweeps for run in self._runs.values())

    @property
    def s_data(self) -> xr.Dataset:
        """The S-parameters so far, in the order of their runs. Their biases are not IV points."""
        if not self.has_s_data:
            raise InsufficientDataError("these runs hold no S-parameters")
        runs = [run for run in self._runs.values() if run.sweeps]
        data = combine_s(map(_sweeps, runs))
        return data.assign_attrs(runs=[run.start["uid"] for run in runs])

    def _describe(self, run: _Run, doc: Document) -> None:
        stream = doc.get("name", "primary")
        has_iv = all(name in doc["data_keys"] for name in DRIVES[run.start["drive"]])
        if stream == "primary" and {"frequency", "s"} <= doc["data_keys"].keys():
            self._streams[doc["uid"]] = run, "sweeps"
        elif doc["data_keys"].keys() == {"noise_frequency", *NOISE}:
            self._streams[doc["uid"]] = run, "noise"
        elif has_iv and stream in ("primary", "waveform"):
            self._streams[doc["uid"]] = run, stream
            if stream == "primary":
                run.keys.update(doc["data_keys"])

    def _add(self, descriptor: str, page: Document) -> None:
        run, stream = self._streams[descriptor]
        if stream == "waveform":
            rows = zip(*page["data"].values(), strict=True)
            run.waveforms += [dict(zip(page["data"], row, strict=True)) for row in rows]
        elif len(page["seq_num"]):
            pages = {"primary": run.pages, "sweeps": run.sweeps, "noise": run.noise}[stream]
            pages.append({"seq_num": page["seq_num"], "data": page["data"]})
            run.cached = None


def latest_rows(sequence_numbers: list[Any]) -> Ints:
    """Return the rows of several pages that count: a resumed run may send a number again."""
    numbers = np.concatenate(sequence_numbers)
    return len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1]


def _points(run: _Run) -> xr.Dataset:
    rows = latest_rows([page["seq_num"] for page in run.pages])
    columns = {
        name: np.concatenate([page["data"][name] for page in run.pages])[rows]
        for name, key in run.keys.items()
        if not key["shape"]
    }
    if "temperature" in run.start:
        read = columns.get("temperature", np.full(len(rows), np.nan)).astype(float)
        columns["temperature"] = np.where(np.isnan(read), run.start["temperature"], read)
    if run.start.get("plan_name") in _MISLEADING_PLANS:
        columns[NOT_FOR_HEAT] = np.ones(len(rows))
    units = {name: key["units"] for name, key in run.keys.items() if key.get("units")}
    data = iv_data(columns, drive=run.start["drive"], units=units, attrs=_attributes(run))
    return _as_named(run, data)


def _sweeps(run: _Run) -> xr.Dataset:
    data = from_rows(_columns(run.sweeps), run.start.get("z0", 50.0), _attributes(run))
    return with_noise(data, _columns(run.noise)) if run.noise else data


def _columns(pages: list[Document]) -> dict[str, Any]:
    rows = latest_rows([page["seq_num"] for page in pages])
    return {
        name: np.concatenate([page["data"][name] for page in pages])[rows]
        for name in pages[0]["data"]
    }


def _waveform(run: _Run, row: Document) -> xr.Dataset:
    return _as_named(run, waveform_data(row, drive=run.start["drive"], attrs=_attributes(run)))


def _as_named(run: _Run, data: xr.Dataset) -> xr.Dataset:
    """Give an imported file's columns the names that could not be keys of a document."""
    names = run.start.get("data_names")
    return data.rename(names) if names else data


def _attributes(run: _Run) -> dict[str, Any]:
    known = {name: run.start[name] for name in _RUN_ATTRIBUTES if name in run.start}
    return {
        **run.start.get("data_attributes", {}),
        **known,
        "source": f"run {run.start['uid'][:8]}",
    }
