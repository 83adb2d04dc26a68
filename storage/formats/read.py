"""From a file of any format to IV data."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...analysis.data import DRIVES, OK, Terminals, unit_of
from .delimited import read_delimited
from .grouping import assemble
from .mdm import is_mdm, read_mdm
from .names import LABELS, model_name, model_unit, quantity
from .table import Column, Table, select, values
from .text import Source, decode, load, quoted

Data = dict[str, NDArray[Any]]

# For each output current: the common terminal, and what the voltages against ground become.
_REFERENCES = {
    "id": ("vs", {"vg": "vgs", "vd": "vds", "vb": "vbs"}),
    "ic": ("ve", {"vb": "vbe", "vc": "vce"}),
}
# Above this, a temperature without a unit is as likely to be in kelvins as in °C.
_SURELY_CELSIUS = 200.0


def read_iv(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    conditions: Mapping[str, float | str] | None = None,
    drive: str | None = None,
) -> xr.Dataset:
    """Read IV data from a CSV or IC-CAP MDM file; the content decides which it is.

    Parameters
    ----------
    path
        The file, of at most 1 GiB.
    columns
        The file's column for a name of the model, such as ``{"vds": "V2"}``: its title, or its
        number from 1. A unit may follow, as in ``"I2 (mA)"``.
    conditions
        Values for all points, such as ``{"temperature": 25}``: numbers in SI units and °C, or text
        with a unit (``"200 ns"``). They fill gaps, and replace a file's single value.
    drive
        ``"vgs"``, ``"ib"`` or ``"vbe"``: the forced level, where the file does not say.

    Returns
    -------
    xarray.Dataset
        IV data. ``attrs["source"]`` is the path, and ``attrs["warnings"]`` lists what the user
        should know about how the file was read.

    Raises
    ------
    FileFormatError
        If the file is damaged or ambiguous.
    """
    source = load(path)
    if drive is not None and drive not in DRIVES:
        raise source.error(None, f"--drive is {drive!r}; it must be one of {', '.join(DRIVES)}")
    given = _parse_conditions(source, conditions or {})
    decode(source)
    declared = is_mdm(source)
    table = read_mdm(source) if declared else read_delimited(source)
    named = select(table, columns or {})
    names = _terminals(table, named, given, drive)
    data = {name: values(table, name, column) for name, column in named.items()}
    _check_units(table, named, data, given, declared)
    _refer_to_common(table, named, data, names)
    _apply_conditions(table, data, given)
    _tidy_labels(source, data)
    if table.curves is not None:
        data.setdefault("curve", table.curves)
    stepped = [n for n, column in named.items() if column.stepped and n not in names]
    if "vbs" in data and not np.diff(data.get("vs", [0])).any():
        stepped.append("vbs")
    units = {name: column.heading.unit for name, column in named.items() if not unit_of(name)}
    units |= {name: "V" for name in units if model_unit(name)}
    try:
        result = assemble(
            data, names, source.warnings, stepped=stepped if declared else None, units=units
        )
    except ValueError as error:
        raise source.error(table.line, str(error)) from None
    if gaps := np.count_nonzero(np.any([np.isnan(data[name]) for name in names], axis=0)):
        source.warnings.append(f"{gaps} of {result.sizes['point']} points lack a reading")
    result.attrs.update(source=source.path, warnings=source.warnings)
    return result


def _parse_conditions(source: Source, conditions: Mapping[str, float | str]) -> dict[str, float]:
    given = {}
    for written, text in conditions.items():
        name = model_name(written) or ""
        name = {"vg": "vgs", "vd": "vds", "vc": "vce"}.get(name, name)
        if not (unit := unit_of(name)):
            known = "temperature, pulse_length or a level such as vgs, vds_q or id_q"
            raise source.error(None, f"--condition takes {known}, not {quoted(written)}")
        if (value := quantity(str(text), unit)) is None or not np.isfinite(value):
            reason = f"--condition {name} needs a number in {unit}, not {quoted(str(text))}"
            raise source.error(None, reason)
        given[name] = value
    return given


def _terminals(
    table: Table, named: Mapping[str, Column], given: Mapping[str, float], drive: str | None
) -> Terminals:
    """Decide what kind of device this is, and which level was forced."""

    def column(name: str) -> Column | None:
        return named.get(name) or (named.get(name[:2]) if name.startswith("v") else None)

    def lacking(names: Terminals) -> list[str]:
        return [n for n in names if not column(n) and (n not in given or n == names.current)]

    def is_forced(names: Terminals) -> bool:
        gate = column(names.gate)
        marks = (f"{names.gate}_q", f"{names.gate}_set")
        return bool(gate and gate.forced) or any(mark in named for mark in marks)

    allowed = [DRIVES[drive]] if drive else list(DRIVES.values())
    found = [names for names in allowed if not lacking(names)]
    if not found:
        missing = lacking(min(allowed, key=lambda names: len(lacking(names))))
        fix = " ".join(f"--column {name}=COLUMN" for name in missing)
        if len(missing) == 1 and missing[0] not in _REFERENCES:
            fix += f", or --condition {missing[0]}=VALUE if it was constant"
        reason = f"found no {' and no '.join(missing)} among {table.titles}; use {fix}"
        raise table.source.error(table.line, reason)
    found = [names for names in found if is_forced(names)] or found
    if len(found) > 1:
        choices = " or ".join(f"--drive {names.gate}" for names in found)
        raise table.source.error(table.line, f"the forced level is not stated; use {choices}")
    return found[0]


def _check_units(
    table: Table,
    named: Mapping[str, Column],
    data: Data,
    given: Mapping[str, float],
    declared: bool,
) -> None:
    """Say which units were assumed, and refuse where the assumption is doubtful."""
    bare = [name for name, column in named.items() if model_unit(name) and not column.heading.unit]
    if "temperature" in bare and "temperature" not in given:
        column, readings = named["temperature"], data["temperature"]
        top = readings[np.isfinite(readings)].max(initial=0)
        if top > _SURELY_CELSIUS:
            raise table.source.error(
                column.line or table.line,
                f"a temperature of {top:g} may be in K or °C; use "
                f'--column "temperature={column.title} (K)", the same with (degC), '
                "or --condition temperature=VALUE",
            )
    if bare and not declared:
        assumed = ", ".join(f"{named[name].title} in {model_unit(name)}" for name in bare)
        table.source.warnings.append(f"no unit is given, so bare numbers were read as {assumed}")


def _refer_to_common(table: Table, named: dict[str, Column], data: Data, names: Terminals) -> None:
    """Turn voltages against ground into voltages against the source or the emitter."""
    common, renames = _REFERENCES[names.current]
    offset = data.get(common)
    lifted = offset is not None and bool(offset.any())
    for node, name in renames.items():
        if node not in data:
            continue
        if name in data:
            if table.chosen.isdisjoint((node, name)) and not lifted and node != "vb":
                both = f"{quoted(named[node].title)} and {quoted(named[name].title)}"
                if not np.array_equal(data[node], data[name], equal_nan=True):
                    reason = f"{both} could each be {name}; choose with --column {name}=COLUMN"
                    raise table.source.error(table.line, reason)
            if node not in table.chosen:
                continue
        named[name], data[name] = named.pop(node), data.pop(node)
        if lifted:
            with np.errstate(invalid="ignore"):
                # Rounding removes the dust that would tell 1.2 - 0.1 from 1.1.
                data[name] = np.round(data[name] - offset, 12)
            table.source.warnings.append(f"{common} is not 0 V, so {name} is {node} - {common}")
    if offset is not None and not lifted:
        del named[common], data[common]


def _apply_conditions(table: Table, data: Data, given: Mapping[str, float]) -> None:
    size = len(next(iter(data.values())))
    for name, value in given.items():
        own = data.get(name, np.full(size, np.nan))
        stated = np.unique(own[np.isfinite(own)])
        if len(stated) and np.isnan(own).any():
            data[name] = np.where(np.isnan(own), value, own)
            table.source.warnings.append(f"{name} = {value:g} fills only the rows that have none")
            continue
        if len(stated) > 1:
            reason = f"{name} has {len(stated)} values here, which --condition would merge into one"
            raise table.source.error(table.line, reason)
        if len(stated) and stated[0] != value:
            table.source.warnings.append(f"{name} = {value:g} replaces the file's {stated[0]:g}")
        data[name] = np.full(size, value)


def _tidy_labels(source: Source, data: Data) -> None:
    """Drop empty label columns, and keep an instrument's status codes from passing for ours."""
    for name in LABELS:
        if name in data and data[name].dtype != object and np.isnan(data[name]).all():
            del data[name]
    if "status" not in data:
        return
    if data["status"].dtype != object:
        data["file_status"] = data.pop("status")
        source.warnings.append("status holds codes, which were kept as file_status but not applied")
        return
    words = {word: OK if word.lower() in ("", OK) else word for word in set(data["status"])}
    if any(word != meaning for word, meaning in words.items()):
        data["status"] = np.array([words[word] for word in data["status"]], dtype=object)
    if OK not in words.values():
        source.warnings.append(f"no point has the status {OK!r}, so none counts as a good reading")
