"""Naming a run by a uid prefix, a scan id or its place from the end."""

import re
from collections.abc import Iterable
from numbers import Integral

from .journal import RunInfo

Key = str | int | RunInfo

# Fewer digits than this are a scan id only: a mistyped "7" must not find the uid 7f3a....
_SHORTEST_NUMERIC_PREFIX = 6


def find_runs(runs: list[RunInfo], keys: Iterable[Key], place: str) -> list[RunInfo]:
    """Return the one run that each key names; ``place`` says in an error where the runs are."""
    found = []
    for key in [keys] if isinstance(keys, str) else keys:
        matches = _matches(runs, key)
        if not matches:
            raise ValueError(f"no run matches {key!r} among the {len(runs)} in {place}")
        if len(matches) > 1:
            uids = ", ".join(run.uid[:13] for run in matches[:5])
            raise ValueError(f"{key!r} matches {len(matches)} runs ({uids}): give a longer uid")
        found += matches
    return found


def _matches(runs: list[RunInfo], key: Key) -> list[RunInfo]:
    if isinstance(key, RunInfo):
        return [run for run in runs if run.uid == key.uid]
    if isinstance(key, bool) or not isinstance(key, str | Integral) or key == "":
        raise ValueError(f"a run is named by a uid prefix or a scan id, not by {key!r}")
    text = str(key)
    if not re.fullmatch(r"-?[0-9]+", text):
        prefixed = [run for run in runs if run.uid.startswith(text)]
        return [run for run in prefixed if run.uid == text] or prefixed
    number = int(text)
    if number < 0:
        return [runs[number]] if -number <= len(runs) else []
    prefix = isinstance(key, str) and len(text) >= _SHORTEST_NUMERIC_PREFIX
    return [run for run in runs if run.scan_id == number or (prefix and run.uid.startswith(text))]
