"""A table of gain and stability, at every bias and frequency."""

from pathlib import Path

import numpy as np

from ...analysis import GainFigures
from ...analysis.rf.data import bias_names
from .write import replacing


def write_gains(result: GainFigures, path: Path) -> None:
    """Write a CSV row for each bias and frequency. What is unknown is empty."""
    figures = [str(name) for name, item in result.curves.items() if "frequency" in item.dims]
    table = result.curves[[*bias_names(result.curves), "temperature", *figures]]
    for name in ("ft", "fmax"):
        found = [getattr(bias, name) for bias in result.biases]
        table[name] = ("bias", np.array([each.value for each in found], float), {"units": "Hz"})
        table[f"{name}_method"] = ("bias", [each.method or "" for each in found])
    units = {name: item.attrs.get("units") for name, item in table.variables.items()}
    frame = table.to_dataframe(["bias", "frequency"]).reset_index()
    frame = frame.rename(columns={name: f"{name} ({unit})" for name, unit in units.items() if unit})
    with replacing(path) as file:
        file.write(frame.to_csv(index=False, lineterminator="\n").encode("utf-8"))
