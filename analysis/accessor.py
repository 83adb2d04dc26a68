"""``data.iv``: what IV data can do for itself, though it is a plain xarray Dataset."""

from typing import TYPE_CHECKING

import xarray as xr

from .contents import contents
from .data import terminals
from .results import html_table, plotted, quantity, text_table, with_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataset_accessor("iv")  # type: ignore[no-untyped-call]
class IVAccessor:
    """Displays as a summary of IV data or of a captured waveform, and plots it."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves, on new axes unless some are given, and return the axes."""
        terminals(self._data)
        return plotted(self._data, ax)

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        data = self._data
        terminals(data)
        if "time" in data.dims:
            span = quantity(float(data["time"][-1] - data["time"][0]), "s")
            rows = [("waveform", f"{data.sizes['time']} samples over {span}")]
        else:
            rows = contents(data).rows()
        return with_warnings(rows, data.attrs.get("warnings", ()))
