"""What every result shares: a readable form, a plain form and the way to say "cannot tell"."""

import dataclasses
import html
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_UNPREFIXED = ("", "K", "K/W", "degC", "eV")


class InsufficientDataError(ValueError):
    """The data cannot support an answer. The message says why, and what to measure next."""


class Result:
    """Base of the frozen result classes. Values are in SI units and °C."""

    def rows(self) -> list[tuple[str, str]]:
        """Return the result as labelled lines of text."""
        raise NotImplementedError

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON types: None for what is unknown, and no arrays of data."""
        fields: dict[str, Any] = plain(self)
        return fields

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result, on new axes unless some are given, and return the axes."""
        return plotted(self, ax)

    def __repr__(self) -> str:
        return text_table(with_warnings(self.rows(), getattr(self, "warnings", ())))

    def _repr_html_(self) -> str:
        return html_table(with_warnings(self.rows(), getattr(self, "warnings", ())))


def plotted(item: object, ax: "Axes | None") -> "Axes":
    """Draw an item with the function that the installation names for it.

    Plotting lies in a layer above this one, and offers itself through an entry point.
    """
    from importlib.metadata import entry_points

    for entry in entry_points(group="pulsebench.display", name="plot"):
        axes: Axes = entry.load()(item, ax)
        return axes
    raise OSError("this installation of pulsebench names no plotting function: install it again")


def with_warnings(rows: list[tuple[str, str]], warnings: Iterable[str]) -> list[tuple[str, str]]:
    """Return labelled lines, and one more for each warning."""
    return [*rows, *(("warning", text) for text in warnings)]


def text_table(rows: list[tuple[str, str]]) -> str:
    """Lay labelled lines out in two columns."""
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)


def html_table(rows: list[tuple[str, str]]) -> str:
    """Lay labelled lines out for a notebook, with all text escaped."""
    # Some lines hold columns of their own. The class keeps a notebook from reading $...$ as TeX.
    style = "text-align:left;white-space:pre-wrap;font-family:monospace"
    lines = (
        f'<tr style="{"background:#f902" if label == "warning" else ""}">'
        f'<th style="{style}">{html.escape(label)}</th>'
        f'<td style="{style}">{html.escape(text)}</td></tr>'
        for label, text in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def plain(value: Any) -> Any:
    """Convert nested results to JSON types; numbers that are not finite become None."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        bulk = xr.Dataset | xr.DataArray
        return {key: plain(item) for key, item in value.items() if not isinstance(item, bulk)}
    if isinstance(value, tuple | list | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def quantity(value: float | None, unit: str = "", sigma: float | None = None) -> str:
    """Format a value with an SI prefix, showing no more digits than its uncertainty supports."""
    if value is None or not math.isfinite(value):
        return "unknown"
    power = 0
    if value and unit not in _UNPREFIXED:
        power = min(max(3 * math.floor(math.log10(abs(float(f"{value:.4g}"))) / 3), -15), 9)
    scale, unit = 10.0**power, _PREFIXES[power] + unit
    if not sigma or not math.isfinite(sigma):
        return f"{value / scale:.4g} {unit}".rstrip()
    digits = 1 - math.floor(math.log10(sigma / scale))
    shown = (f"{round(x / scale, digits):.{max(digits, 0)}f}" for x in (value, sigma))
    return f"{' +/- '.join(shown)} {unit}".rstrip()


def require_positive(**values: float | None) -> None:
    """Refuse any given value that is not a finite number above zero."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} is {value:g}; it must be a finite number above zero")
