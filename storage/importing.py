"""Files as runs: the documents that a measurement of the same points would have given."""

import hashlib
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from filelock import FileLock

from .. import __version__
from .formats import read_iv, read_waveform
from .formats.scope import is_capture
from .journal import Document, JournalWriter, RunInfo
from .recorder import cannot_write

if TYPE_CHECKING:
    from .store import Store

_IV, _CAPTURE = "import_file", "import_capture"
_ROWS_A_PAGE = 2**16
_DTYPES = {"f": "number", "c": "number", "i": "integer", "u": "integer", "b": "boolean"}


def import_file(
    store: "Store", path: str | os.PathLike[str], device: str | None, options: Mapping[str, Any]
) -> tuple[RunInfo, bool]:
    """Return the run that holds a file, and whether it is new."""
    options = {key: value for key, value in options.items() if value is not None and value != {}}
    data, source = _read(Path(path), options)
    try:
        store.path.mkdir(parents=True, exist_ok=True)
        # Held until the run is whole, so that two processes cannot both find the file to be new.
        with FileLock(store.path / "import.lock"):
            for run in store.runs():
                if _holds(run, source):
                    return run, False
            start = _start(data, source, store.next_scan_id(), device)
            _record(store.path, start, data)
    except OSError as error:
        raise cannot_write(store.path, error) from error
    return store.find(start["uid"]), True


def _read(path: Path, options: Mapping[str, Any]) -> tuple[xr.Dataset, Document]:
    before = path.stat()
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    reading = dict(options)
    kind = reading.pop("kind", None)
    if kind not in (None, "iv", "capture"):
        raise ValueError(f"kind is {kind!r}; it must be iv or capture")
    capture = (
        kind == "capture" if kind else "time" in reading.get("columns", {}) or is_capture(path)
    )
    data = (read_waveform if capture else read_iv)(path, **reading)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    after = path.stat()
    if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
        raise ValueError(f"{path} changed while it was read; import it once it is complete")
    return data, {
        "name": path.name,
        "path": str(path.resolve()),
        "sha256": digest,
        "size": after.st_size,
        "modified": after.st_mtime,
        "options": dict(options),
        "warnings": list(data.attrs["warnings"]),
        "values_sha256": _fingerprint(data),
    }


def _fingerprint(data: xr.Dataset) -> str:
    digest = hashlib.sha256(data.attrs["drive"].encode())
    for name in sorted(map(str, data.variables)):
        values = np.ravel(data[name].values)
        digest.update(ascii(name).encode())
        digest.update((pd.util.hash_array(values) if values.dtype == object else values).tobytes())
    return digest.hexdigest()


def _holds(run: RunInfo, source: Document) -> bool:
    """Whether a run is the same evidence: options that are spelt otherwise may change nothing."""
    if run.plan_name not in (_IV, _CAPTURE) or run.status != "success":
        return False
    known = run.start.get("source", {})
    same = [known.get(key) == source[key] for key in ("sha256", "options", "values_sha256")]
    return same[0] and any(same[1:])


def _start(data: xr.Dataset, source: Document, scan_id: int, device: str | None) -> Document:
    attributes = {key: value for key, value in data.attrs.items() if key not in ("drive", "source")}
    return {
        "uid": str(uuid.uuid4()),
        "time": time.time(),
        "scan_id": scan_id,
        "plan_name": _IV if "point" in data.dims else _CAPTURE,
        "drive": data.attrs["drive"],
        "versions": {"pulsebench": __version__},
        "source": source,
        "data_attributes": attributes,
        "data_names": _legal_keys(data),
        **({} if device is None else {"device": device}),
    }


def _legal_keys(data: xr.Dataset) -> dict[str, str]:
    """Give a key to each column whose name has a dot or a slash, which documents do not allow."""
    names: dict[str, str] = {}
    for name in map(str, data.variables):
        if (key := name.replace(".", "_").replace("/", "_") or "_") != name:
            while key in names or key in data.variables:
                key += "_"
            names[key] = name
    return names


def _record(store: Path, start: Document, data: xr.Dataset) -> None:
    """Write the whole run or none of it: unlike a reading, it can be had again from the file."""
    journal = JournalWriter(store, start)
    whole = False
    try:
        for name, doc in _documents(start, data):
            journal.append(name, doc)
        whole = True
    finally:
        journal.close()
        if not whole:
            journal.path.unlink()


def _documents(start: Document, data: xr.Dataset) -> Iterator[tuple[str, Document]]:
    def header() -> Document:
        return {"uid": str(uuid.uuid4()), "time": time.time(), "run_start": start["uid"]}

    data = data.rename({name: key for key, name in start["data_names"].items()})
    # A waveform is one event whose readings are traces, as a capture records it.
    stream = "primary" if "point" in data.dims else "waveform"
    columns = {
        str(name): variable.values if stream == "primary" else variable.values[np.newaxis]
        for name, variable in data.variables.items()
    }
    keys = {
        name: {
            "source": f"file:{start['source']['name']}",
            "dtype": "array" if values.ndim > 1 else _DTYPES.get(values.dtype.kind, "string"),
            "shape": list(values.shape[1:]),
            **({"units": unit} if (unit := data[name].attrs.get("units")) else {}),
        }
        for name, values in columns.items()
    }
    descriptor = {**header(), "name": stream, "data_keys": keys, "configuration": {}, "hints": {}}
    yield "descriptor", {**descriptor, "object_keys": {"file": list(keys)}}
    size = data.sizes.get("point", 1)
    for first in range(0, size, _ROWS_A_PAGE):
        numbers = np.arange(first, min(size, first + _ROWS_A_PAGE)) + 1
        rows = {name: values[first : first + len(numbers)] for name, values in columns.items()}
        page = {
            "descriptor": descriptor["uid"],
            "uid": [f"{descriptor['uid'][:13]}-{number}" for number in numbers.tolist()],
            "seq_num": numbers.tolist(),
            "time": np.full(len(numbers), start["time"]),
            "data": rows,
            # A file does not say when each reading was taken.
            "timestamps": {},
            "filled": {},
        }
        yield "event_page", page
    yield "stop", {**header(), "exit_status": "success", "reason": "", "num_events": {stream: size}}
