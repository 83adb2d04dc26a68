"""Spare a command the import of dask.array, which takes as long as all else that it does.

xarray imports it to ask whether an array is one of Dask's. None can be while dask.array is not
imported, so the command's process answers that question without importing it.
"""

import sys
from functools import cache
from typing import Any


class _DaskIfImported:
    def __init__(self, lookup: Any) -> None:
        self._lookup = lookup

    def __getattr__(self, name: str) -> Any:
        if name == "type" and "dask.array" not in sys.modules:
            return ()
        return getattr(self._lookup("dask"), name)


def defer_dask() -> None:
    """Put a lazy entry into xarray's table of array types; with another xarray, do nothing."""
    try:
        from xarray.namedarray.pycompat import DuckArrayModule, _cached_duck_array_modules
    except ImportError:
        return
    known: dict[Any, Any] = _cached_duck_array_modules
    known.setdefault("dask", _DaskIfImported(cache(DuckArrayModule)))
