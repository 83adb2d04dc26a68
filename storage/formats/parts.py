"""Telling a file's format from its content, and listing the tables that it holds."""

import csv
import io
from dataclasses import replace
from functools import partial

from .delimited import read_delimited
from .easyexpert import easyexpert_parts, is_easyexpert
from .keithley import Run, apply_settings, runs_of
from .mdm import is_mdm, read_mdm
from .netcdf import is_netcdf, read_netcdf
from .s_kinds import NOT_IV, kind_of
from .table import Part, Table
from .text import MAX_PARTS, NoDataError, Source, decode, quoted
from .wide import stacked
from .workbook import Rows, is_workbook, read_sheets


def parts_of(source: Source, sheet: str | int | None) -> list[Part]:
    """List a file's sheets or tests, or the one with a given name or number from 1."""
    parts = _sheets(source) if is_workbook(source) else _texts(source)
    if len(parts) > MAX_PARTS:
        raise source.error(None, f"more tests than the limit of {MAX_PARTS}")
    parts = [part._replace(name=part.name or str(n)) for n, part in enumerate(parts, 1)]
    if sheet is None:
        return parts
    numbered = [part for n, part in enumerate(parts, 1) if str(n) == str(sheet)]
    named = [part for part in parts if part.name.casefold() == str(sheet).casefold()]
    if not (found := numbered if isinstance(sheet, int) else named or numbered):
        names = ", ".join(quoted(part.name) for part in parts[:12])
        raise source.error(None, f"--sheet names {quoted(str(sheet))}, but the file holds {names}")
    return found


def _texts(source: Source) -> list[Part]:
    if is_netcdf(source):
        return [Part("", partial(read_netcdf, source))]
    decode(source)
    if is_mdm(source):
        return [Part("", partial(_mdm, source))]
    if kind := kind_of(source):
        raise source.error(None, f"this {kind} file {NOT_IV}", NoDataError)
    if is_easyexpert(source):
        return list(easyexpert_parts(source))
    return [Part("", lambda: stacked(read_delimited(source)))]


def _mdm(source: Source) -> Table:
    table = read_mdm(source)
    currents = [c for c in table.columns if c.heading.unit == "A" or c.heading.name in ("id", "ic")]
    if not currents and kind_of(source):
        raise source.error(None, f"this MDM file has no DC current; it {NOT_IV}", NoDataError)
    return table


def _sheets(source: Source) -> list[Part]:
    sheets = {name: rows for name, rows in read_sheets(source).items() if rows}
    runs: dict[str, Run] = {}
    for name in [name for name in sheets if name.lower() == "settings"]:
        if runs := runs_of(sheets[name]):
            del sheets[name]
            # Calc holds the user's formulas, often with a copy of the readings.
            sheets.pop("Calc", None)
    if not sheets:
        raise source.error(None, "the workbook is empty")
    return [
        Part(name, partial(_sheet, source, name, rows, runs, len(sheets) == 1))
        for name, rows in sheets.items()
    ]


def _sheet(source: Source, name: str, rows: Rows, runs: dict[str, Run], alone: bool) -> Table:
    """Read a sheet as the text that it would be saved as, so that a line is a row."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    content = text.getvalue().encode(errors="replace")
    own = replace(source, path=f"{source.path}, sheet {quoted(name)}", content=content)
    if is_easyexpert(own):
        first, *others = easyexpert_parts(own)
        if others:
            raise own.error(None, "the sheet holds several tests; save it as CSV")
        return first.table()
    table = stacked(read_delimited(own, separators=("\t",)))
    if runs:
        apply_settings(table, name, runs, alone)
    return table
