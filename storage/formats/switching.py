"""A predicted edge as CSV."""

from pathlib import Path

import numpy as np
import xarray as xr

from .write import replacing


def write_switching(traces: xr.Dataset, path: Path) -> None:
    """Write time and the drain's predicted change, then its measured change if there is one."""
    drain = traces.attrs["output"]
    titles = {"time": "time (s)", "change": f"{drain}_change (V)"}
    if "measured" in traces:
        titles["measured"] = f"measured_{drain}_change (V)"
    with replacing(path) as file:
        columns = np.column_stack([traces[name].values for name in titles])
        np.savetxt(file, columns, "%.10g", ",", header=",".join(titles.values()), comments="")
