"""CSV and its relatives, with a row per point: the project's own format and other people's."""

import csv
import io
import re
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from .cells import COMMENTS, Cells, split, unguarded
from .names import Heading, heading, is_unit
from .table import Column, Table
from .text import MAX_COLUMNS, FileFormatError, Source, quoted

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 500
_ENOUGH_ROWS = 40
_HEAD_BYTES = 2**20
_NUMERIC = re.compile(r"'?[+\-\u2212]?[.,]?\d[\d.,]*([eEdD][+\-\u2212]?\d+)?\s?[^\d\s,;|]{0,4}")
_CONDITION = re.compile(r"temp|pulse|°|deg ?c|\d ?[CK]\b", re.IGNORECASE)


class _Layout(NamedTuple):
    """Where a table starts, as indices of lines, and how it is split."""

    separator: str
    header: int
    first_row: int
    titles: list[str]
    row: list[str]


def read_delimited(source: Source) -> Table:
    """Find the table below any title, and name its columns."""
    raw = list(islice(io.BytesIO(source.content[:_HEAD_BYTES]), _HEAD_LINES))
    head = [line.decode(errors="replace").rstrip("\n") for line in raw]
    layout = _find_layout(source, head)
    titles, width = layout.titles, len(layout.row)
    if head[layout.first_row].count('"') % 2:  # A quoted cell goes on in the next line.
        width = max(width, len(titles))
    if any(titles[width:]) or any(layout.row[len(titles) :]):
        raise source.error(
            layout.first_row + 1,
            f"the row has {width} fields, but line {layout.header + 1} names {len(titles)} columns",
        )
    body = source.content[sum(map(len, raw[: layout.first_row])) :]
    count = np.count_nonzero(np.frombuffer(body, dtype=np.uint8) == ord("\n")) + 1
    lines = np.arange(layout.first_row + 1, layout.first_row + 1 + count)
    cells = split(source, body, lines, layout.separator, width)
    if layout.header < layout.first_row:
        cells = _without_repeated_header(cells, _fields(head[layout.header], layout.separator))
    if not len(cells.lines):
        raise source.error(layout.first_row + 1, "the table has no rows")
    _warn(source, head[: layout.header], lines[-1])
    columns = []
    for index, title in enumerate(titles[:width]):
        if title or cells.columns[index].null_count < len(cells.lines):
            parts = heading(unguarded(title)) if title else Heading(f"column_{index + 1}", None, "")
            columns.append(Column(title or parts.label, parts, partial(_read, cells, index)))
    return Table(source, layout.header + 1, columns)


def _read(cells: Cells, index: int, unit: str | None, written: str) -> NDArray[Any]:
    if unit:
        return cells.numbers(index, unit, written)
    with suppress(FileFormatError):
        numbers = cells.numbers(index)
        # Words such as "none" and "overflow" stand for numbers only among numbers.
        if np.isfinite(numbers).any() or cells.columns[index].null_count == len(numbers):
            return numbers
    return cells.text(index)


def _warn(source: Source, title: list[str], last_line: int) -> None:
    for number, line in enumerate(title, 1):
        if _CONDITION.search(line):
            source.warnings.append(
                f"line {number}, {quoted(line)}, lies above the table and was not read; "
                "give a condition with --condition NAME=VALUE"
            )
            break
    if not source.content.endswith(b"\n"):
        source.warnings.append(
            f"line {last_line} has no line end: if the file is truncated, its last value is wrong"
        )


def _without_repeated_header(cells: Cells, titles: list[str]) -> Cells:
    """Drop the copies of the header that joining files leaves behind."""
    index = next((i for i, title in enumerate(titles[: len(cells.columns)]) if title), 0)
    repeated = pc.equal(cells.columns[index], titles[index])
    if not pc.any(repeated).as_py():
        return cells
    for column, title in zip(cells.columns, titles, strict=False):
        repeated = pc.and_(repeated, pc.equal(pc.fill_null(column, ""), title))
    keep = pc.invert(pc.fill_null(repeated, False))
    columns = [column.filter(keep) for column in cells.columns]
    return Cells(cells.source, columns, cells.lines[keep.to_numpy()])


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the word before it.
        words = " ".join(line.split())
        if words.startswith(("(", "[")):
            return words.split()
        return re.split(r" (?![(\[])", words)
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _count_numbers(fields: list[str]) -> int:
    return sum(len(field) < 64 and bool(_NUMERIC.fullmatch(field)) for field in fields)


def _is_units(fields: list[str]) -> bool:
    units = ("V", "A", "s", "degC")
    bare = [field.strip("()[]") for field in fields[:MAX_COLUMNS]]
    count = sum(any(is_unit(field, unit) for unit in units) for field in bare)
    has_volts = any(is_unit(field, "V") for field in bare)
    return count >= 2 and (has_volts or 2 * count > sum(map(bool, bare)))


def _with_unit(title: str, field: str) -> str:
    unit = field.strip("()[]- ")
    return f"{title} ({unit})" if unit and unit != heading(title).unit else title


def _find_layout(source: Source, head: list[str]) -> _Layout:
    """Choose the separator and header that name the most quantities, then the most numbers."""
    layouts = [layout for separator in _SEPARATORS for layout in _layouts(head, separator)]
    if not layouts:
        where = f" in its first {len(head)} lines" if len(head) == _HEAD_LINES else ""
        raise source.error(None, f"the file has no MDM header and no rows of numbers{where}")

    def merit(layout: _Layout) -> tuple[int, bool, int]:
        known = {heading(title).name for title in layout.titles[:MAX_COLUMNS]} - {None}
        return len(known), any(layout.titles), _count_numbers(layout.row)

    best = max(layouts, key=merit)
    for other in layouts:
        above = other.separator == best.separator and other.first_row < best.first_row
        if above and _count_numbers(other.row) >= max(3, merit(best)[2]):
            reason = f"a table starts here, but line {other.first_row + 1} holds numbers too"
            raise source.error(best.header + 1, f"{reason}; give each table a file of its own")
    return best


def _layouts(head: list[str], separator: str) -> list[_Layout]:
    """List each place at which rows of numbers begin, with the header above it."""
    layouts: list[_Layout] = []
    above: list[tuple[int, list[str]]] = []
    for index, line in enumerate(head):
        text = line.lstrip("#!%/") if line.startswith(COMMENTS) else line
        if separator != " " and separator not in text:
            continue
        fields = _fields(text, separator)
        if not any(fields):
            continue
        if _count_numbers(fields) < 2 or (text != line and not line.startswith("#N/A")):
            above.append((index, fields))
        elif above or not layouts:
            layouts.append(_layout(separator, above, index, fields))
            above = []
        elif index > layouts[-1].first_row + _ENOUGH_ROWS:
            break
    return layouts


def _layout(
    separator: str, above: list[tuple[int, list[str]]], first_row: int, row: list[str]
) -> _Layout:
    if not above:
        return _Layout(separator, first_row, first_row, [""] * len(row), row)

    def merit(place: int) -> tuple[int, bool, int]:
        fields = above[place][1][:MAX_COLUMNS]
        known = sum(heading(field).name is not None for field in fields)
        return known, len(fields) == len(row) and not _is_units(fields), place

    place = max(range(len(above)), key=merit)
    header, titles = above[place]
    for index, fields in above[place + 1 :]:
        if len(fields) == len(titles) and _is_units(fields):
            titles = list(map(_with_unit, titles, fields))
        elif _is_units(fields) or (
            len(fields) == len(row) and any(map(str.isalnum, "".join(fields)))
        ):
            # Rows of gaps or of text that is not understood are for the table's reader to judge.
            return _Layout(separator, header, index, titles, fields)
    return _Layout(separator, header, first_row, titles, row)
