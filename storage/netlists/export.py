"""From a model, a fit or a thermal network to a file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ... import __version__
from ...analysis import ThermalNetwork
from ..formats.write import replacing
from .circuit import Circuit
from .names import RESERVED
from .spice import write_spice
from .thermal import FORMS, build_network
from .veriloga import write_veriloga

if TYPE_CHECKING:
    from ...analysis.results import Result

_WRITERS = {"ngspice": write_spice, "veriloga": write_veriloga}
_SUFFIXES = {".cir": "ngspice", ".lib": "ngspice", ".sub": "ngspice", ".va": "veriloga"}


def export_model(
    model: "Result",
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    format: str | None = None,
    form: str = "foster",
    source: str | None = None,
) -> str:
    """Write a model as an ngspice subcircuit or a Verilog-A module, and return its name.

    Parameters
    ----------
    model
        A fit, a compact model, a table model, or a `ThermalNetwork` alone.
    path
        The file. One that is already there is replaced only once the new one is complete.
    name
        Of the subcircuit or module; by default made from the file's.
    format
        ``"ngspice"`` or ``"veriloga"``; by default from the suffix (.cir, .lib, .sub; .va).
    form
        Of the thermal network: ``"foster"`` or ``"cauer"``.
    source
        What the file's header is to say of the data.
    """
    target = Target(Path(path), name, format)
    return target.write(model, form, [f"Source: {source or 'not stated'}"]).name


class Target:
    """A file to export to. Its name and format are checked before there is anything to write."""

    def __init__(self, path: Path, name: str | None, format: str | None) -> None:
        chosen = _SUFFIXES.get(path.suffix.lower()) if format is None else format
        if chosen is None:
            raise ValueError(f"{path} does not say its format: end it in .cir, .lib, .sub or .va")
        if chosen not in _WRITERS:
            raise ValueError(f"format is {format!r}; it must be one of {', '.join(_WRITERS)}")
        if name is None:
            name = re.sub(r"[^A-Za-z0-9_]", "_", path.stem)[:60]
            if not name[:1].isalpha() or name.lower() in RESERVED:
                name = f"dut_{name}"
        self.path, self.format, self.name = path, chosen, Circuit(name).name

    def write(
        self, item: "Result", form: str, notes: Sequence[str], warnings: Sequence[str] = ()
    ) -> Circuit:
        """Write the file, and return the circuit that it holds."""
        if form not in FORMS:
            raise ValueError(f"form is {form!r}; it must be one of {', '.join(FORMS)}")
        circuit = Circuit(self.name, notes=[f"Written by pulsebench {__version__}", *notes])
        _build(circuit, item, form)
        every = [*circuit.warnings, *getattr(item, "warnings", ()), *warnings]
        circuit.warnings = list(dict.fromkeys(every))
        text = _WRITERS[self.format](circuit)
        with replacing(self.path) as file:
            file.write(text.encode("ascii"))
        return circuit


def _build(circuit: Circuit, item: "Result", form: str) -> None:
    from ...analysis.models.compact import CompactModel
    from ...analysis.models.table import TableModel
    from .compact import build_compact
    from .table import build_table

    if isinstance(item, ThermalNetwork):
        build_network(circuit, item, form)
    elif isinstance(item, TableModel):
        circuit.notes += [f"{label}: {text}" for label, text in item.rows()[:4]]
        build_table(circuit, item, form)
    elif isinstance(item, CompactModel):
        circuit.notes.append(f"Model: {item.name}, with no fit: its NDU and range are not known")
        build_compact(circuit, item, form, (-10, 10), (0, 30))
    else:
        raise ValueError(
            f"expected a fit, a model or a thermal network, not this {type(item).__name__}"
        )
