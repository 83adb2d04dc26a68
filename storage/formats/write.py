"""The project's CSV: a row per point, with nothing that reading would rebuild."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from numpy.typing import NDArray

from ...analysis.data import number_rows, terminals, unit_of
from .cells import NEEDS_APOSTROPHE
from .grouping import assemble

_ROWS_AT_ONCE = 2**16


def write_iv(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write IV data as the project's CSV, from which `read_iv` gets every float back exactly.

    The conditions and the three terminal columns come first. Status, family, curve and commanded
    levels follow only where reading would not rebuild them. A file that is already at `path` is
    replaced only once the new one is complete.
    """
    columns = _columns(data)
    titles = []
    for name in columns:
        unit = unit_of(name) or data[name].attrs.get("units")
        titles.append(_guarded(f"{name} ({unit})" if unit else name))
    header = ",".join(titles) + "\n"
    texts = (word for v in columns.values() if v.dtype.kind in "OU" for word in pd.unique(v))
    plain = header.isascii() and all(str(word).isascii() for word in texts)
    with replacing(Path(path)) as file:
        # Without a byte-order mark, Excel takes UTF-8 for the local code page.
        file.write(header.encode("ascii" if plain else "utf-8-sig"))
        for start in range(0, data.sizes["point"], _ROWS_AT_ONCE):
            cells = [_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values()]
            rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
            file.write(("\n".join(rows.to_pylist()) + "\n").encode())


def _columns(data: xr.Dataset) -> dict[str, NDArray[Any]]:
    names = terminals(data)
    if not data.sizes.get("point"):
        raise ValueError("there are no points to write")
    held = {}
    for name, variable in data.data_vars.items():
        if variable.dims != ("point",) or variable.dtype.kind == "c":
            raise ValueError(f"CSV cannot hold {name}: it is not one real value or text per point")
        held[str(name)] = variable.values
    # Each of these may depend on those before it.
    derived = ["status", "family", "curve", *(f"{name}_set" for name in names[:2])]
    first = [*names.conditions, *names]
    columns = {name: held[name] for name in [*first, *held] if name not in derived}
    rebuilt = assemble(columns, names, [])
    if len(rebuilt.data_vars) > len(columns) + len(derived):
        # Only a family column stops the reader from evening out conditions that jitter.
        columns["family"] = held["family"]
        rebuilt = assemble(columns, names, [])
    for name in derived:
        own = number_rows([held[name]]) if name in ("family", "curve") else held[name]
        if not np.array_equal(own, rebuilt[name].values, equal_nan=own.dtype.kind == "f"):
            columns[name] = held[name]
            rebuilt = assemble(columns, names, [])
    return {name: columns[name] for name in [*first, *derived, *columns] if name in columns}


def _cells(values: NDArray[Any]) -> Any:
    if values.dtype.kind in "fiub":
        numbers = values if values.dtype.kind in "iu" else values.astype(np.float64)
        # Arrow prints the shortest digits that give the same float back.
        return pc.cast(pa.array(numbers, from_pandas=True), pa.string())
    codes, words = pd.factorize(values)
    guarded = pa.array([*(_guarded(str(word)) for word in words), ""], pa.string())
    return guarded.take(codes % len(guarded))


def _guarded(text: str) -> str:
    """Quote text for CSV, and keep a spreadsheet from taking it for a formula or a number."""
    if NEEDS_APOSTROPHE.match(text):
        text = f"'{text}"
    if any(mark in text for mark in ',;"\t\r\n'):
        text = '"' + text.replace('"', '""') + '"'
    return text


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once it is complete and on the disk."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
