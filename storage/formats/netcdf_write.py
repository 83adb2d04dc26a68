"""Write netCDF in its classic 64-bit-offset form, which every netCDF library reads."""

import io
import json
import re
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .netcdf import ATTRIBUTES, OWN_NAME
from .text import MAX_BYTES

_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,200}")


def write_netcdf(data: xr.Dataset, file: BinaryIO) -> tuple[xr.Dataset, list[str]]:
    """Write a variable per column along ``point``, with its unit, and the attributes."""
    from scipy.io import netcdf_file

    # SciPy closes the file that it is given, and ours is still needed.
    with io.BytesIO() as buffer:
        out: Any = netcdf_file(buffer, "w", version=2)
        out.createDimension("point", data.sizes["point"])
        for index, (key, variable) in enumerate(data.data_vars.items()):
            name = title = str(key)
            values, attrs = _stored(name, variable.values)
            if not _PLAIN.fullmatch(name):
                title, attrs[OWN_NAME] = f"_column{index}", name
            if unit := variable.attrs.get("units"):
                attrs["units"] = str(unit)
            dims = ("point", f"_{title}_bytes")[: values.ndim]
            if values.ndim == 2:
                out.createDimension(dims[1], values.shape[1])
            target = out.createVariable(title, values.dtype, dims)
            target[:] = values
            for label, text in attrs.items():
                setattr(target, label, text.encode(errors="replace"))
        for key, value in _attributes(data).items():
            # Set directly, or an attribute called "mode" would become that of the open file.
            out._attributes[key] = value
        out.flush()
        file.write(buffer.getvalue())
    return data, []


def _stored(name: str, values: NDArray[Any]) -> tuple[NDArray[Any], dict[str, str]]:
    """Return a column in one of the format's types, and the attributes that tell xarray so."""
    if values.dtype.kind == "b":
        return values.astype(np.int8), {"dtype": "bool"}
    if values.dtype.kind in "iu" and values.min() >= -(2**31) and values.max() < 2**31:
        return values.astype(np.int32), {}
    if values.dtype.kind in "fiu":
        return values.astype(np.float64), {}
    codes, words = pd.factorize(values)
    encoded = [*(str(word).encode(errors="replace") for word in words), b""]
    if max(map(len, encoded)) * len(values) > MAX_BYTES:
        raise ValueError(f"netCDF pads each text to the longest, and {name} is too long for that")
    return np.array(encoded)[codes].view("S1").reshape(len(values), -1), {"_Encoding": "utf-8"}


def _attributes(data: xr.Dataset) -> dict[str, Any]:
    """Keep floats and text as attributes that any program shows, and the rest as JSON."""
    from scipy.io import netcdf_file

    plain: dict[str, Any] = {}
    rest = {}
    # SciPy's reader takes an attribute with one of these names for a part of itself.
    with netcdf_file(io.BytesIO(), "w") as blank:
        reserved = {*dir(blank), ATTRIBUTES}
    for key, value in data.attrs.items():
        fits = _PLAIN.fullmatch(str(key)) and key not in reserved
        if fits and isinstance(value, float):
            plain[key] = np.float64(value)
        elif fits and isinstance(value, str) and value.isprintable() and value:
            plain[key] = value.encode()
        else:
            rest[str(key)] = value
    return {**plain, ATTRIBUTES: json.dumps(rest, default=_listed, skipkeys=True).encode()}


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
