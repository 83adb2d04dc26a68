"""From a picture to an image that lies within the page."""

import base64
import io
import re
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from .content import Picture

_COLORS = ("#1f63b5", "#e07b1a", "#1b9168", "#c23b4b", "#7a56b0", "#8a6642", "#d063a8", "#5c6773")
_STYLE: dict[str, Any] = {
    "axes.prop_cycle": f"cycler(color={list(_COLORS)})",
    "axes.edgecolor": "#8993a0",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e9ee",
    "font.size": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "svg.hashsalt": "pulsebench",
}
# Beyond this, a bitmap is smaller than the drawing.
_MOST_POINTS = 8000
_MOST_LABELS = 16
_UNITS = (
    (r" \+/- ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"),
    (r"(?<=\d) degC\b", "\N{NO-BREAK SPACE}°C"),
    (r"(?<=\d) u(?=(s|A|V|W|H|F|S|J/K)\b)", "\N{NO-BREAK SPACE}µ"),
    (r"(?<=\d) ([mkM]?)ohm\b", "\N{NO-BREAK SPACE}\\1Ω"),
)


def typeset(text: str) -> str:
    """Give the quantities in a result's text their proper signs."""
    for pattern, sign in _UNITS:
        text = re.sub(pattern, sign, text)
    return text


def image(picture: Picture) -> str:
    """Return a picture as a data URI, in the report's own style whatever the user's is."""
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(5.0, 3.3), layout="constrained")
        picture.paint(figure.add_subplot())
        _finish(figure)
        points = sum(np.size(line.get_xdata()) for ax in figure.axes for line in ax.lines)
        file = io.BytesIO()
        if points > _MOST_POINTS:
            figure.savefig(file, format="png", dpi=170, metadata={"Software": None})
        else:
            unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(file, format="svg", metadata=unsigned)
    kind = "png" if points > _MOST_POINTS else "svg+xml"
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def _finish(figure: Figure) -> None:
    """Put the legend under the axes, where it hides nothing, and keep labels from being TeX."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    texts = []
    if 0 < len(labels) <= _MOST_LABELS:
        columns = max(1, min(len(labels), 66 // (max(map(len, labels)) + 7)))
        texts += figure.legend(handles, labels, loc="outside lower center", ncols=columns).texts
        figure.set_figheight(figure.get_figheight() + 0.1 + 0.2 * -(-len(labels) // columns))
    for ax in figure.axes:
        ax.set_title("")  # The caption says it.
        ax.grid(visible=ax is figure.axes[0])
        ax.spines["right"].set_visible(ax.yaxis.get_ticks_position() == "right")
        if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
            ax.locator_params(axis="x", nbins=6)  # Ticks with units are wide.
        texts += [ax.xaxis.label, ax.yaxis.label, *ax.texts]
    for text in texts:
        text.set(text=typeset(text.get_text()), parse_math=False)
