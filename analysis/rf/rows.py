"""From the rows of a run, one per bias, to S-parameter data."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ..data import OK
from .data import NOISE, bias_names, combine_s, s_data

_DRIFT = 0.01  # of the largest current
_CALIBRATIONS = {
    "interpolated": "the VNA's calibration was made at other settings, and is interpolated",
    "partial": "the VNA's calibration is not a full two-port one: some errors are left in",
    "off": "the VNA's calibration was off: cables and probes are part of these S-parameters",
    "unknown": "the VNA did not say whether it is calibrated",
}


def from_rows(columns: Mapping[str, Any], z0: float, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Return the S-parameters of columns that include ``frequency`` and ``s``, with warnings."""
    scalars = {k: np.asarray(v) for k, v in columns.items() if k not in ("frequency", "s")}
    hertz, s = np.asarray(columns["frequency"]), np.asarray(columns["s"])
    # An instrument that was configured again after a pause may round its frequencies otherwise.
    edges = [0, *(1 + np.flatnonzero((hertz[1:] != hertz[:-1]).any(axis=1))), len(s)]
    data = combine_s(
        s_data(hertz[a], s[a:b], {k: v[a:b] for k, v in scalars.items()}, z0=z0)
        for a, b in pairwise(edges)
    )
    warnings = [*attrs.get("warnings", ()), *_warnings(data)]
    return data.assign_attrs({**attrs, **({"warnings": warnings} if warnings else {})})


def with_noise(data: xr.Dataset, columns: Mapping[str, Any]) -> xr.Dataset:
    """Add the noise parameters of an imported run, whose rows share their frequencies."""
    hertz = columns["noise_frequency"][0]
    data = data.assign_coords(noise_frequency=("noise_frequency", hertz, {"units": "Hz"}))
    for name, (unit, kind) in NOISE.items():
        values: Any = np.full((data.sizes["bias"], len(hertz)), np.nan, kind)
        values[: len(columns[name])] = columns[name]  # A replay may not have come to the rest.
        data[name] = (("bias", "noise_frequency"), values, {"units": unit} if unit else {})
    return data


def _warnings(data: xr.Dataset) -> list[str]:
    states = set(data["calibration"].values) if "calibration" in data else set()
    found = [text for state, text in _CALIBRATIONS.items() if state in states]
    status, current = data["status"].values, bias_names(data)[2]
    for flag in dict.fromkeys(status[status != OK]):
        found.append(f"{(status == flag).sum()} of {len(status)} biases are flagged {flag}")
    if "overflows" in data and (lost := data["overflows"].values[status == OK] > 0).any():
        found.append(
            f"the VNA overflowed at {lost.sum()} biases, and the readings of "
            f"{np.nansum(data['overflows'].values[status == OK]):.0f} frequencies in all are NaN: "
            "lower the RF power, and check for oscillation"
        )
    if f"{current}_drift" in data and (good := status == OK).any():
        drift, size = (np.abs(data[name].values[good]) for name in (f"{current}_drift", current))
        # A run that stays at Vds = 0 has nothing but noise to compare with.
        heated = np.abs(data[bias_names(data)[1]].values[good]) > 0.05
        if count := int((heated & (drift > _DRIFT * size.max()) & (drift > 1e-3)).sum()):
            found.append(
                f"the current moved by over {_DRIFT:.0%} during the sweep at {count} biases: "
                "lengthen the hold or lower the RF power, and check for oscillation"
            )
    return found
