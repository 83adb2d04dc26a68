"""Read a profile from a TOML file, with errors that name the file and the key."""

import codecs
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from .model import Profile

BLANK = "FILL IN"

_MAX_BYTES = 2**24
# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_BACKSLASHES = "put text with backslashes in 'single quotes'"
_PLAIN = {
    "extra_forbidden": "unknown key",
    "unexpected_keyword_argument": "unknown key",
    "missing": "missing",
    "model_type": "must be a table",
    "dataclass_type": "must be a table",
    "tuple_type": "must be a list",
}


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Read and check a profile, without touching any instrument.

    Raises
    ------
    ValueError
        If the file is not TOML, or has a key that is unknown, missing or out of range.
    OSError
        If it cannot be read.
    """
    file = Path(path).expanduser()
    document = read_toml(file)
    if keys := blanks(document):
        raise ValueError(f"{file}: fill in {', '.join(keys)}")
    try:
        profile = Profile.model_validate(document)
    except ValidationError as error:
        raise ValueError(f"{file}: {describe(error)}") from None
    profile._path = file.resolve()
    return profile


def read_toml(file: Path) -> dict[str, Any]:
    """Read a TOML file as an editor on any system may have saved it."""
    text = _text(file)
    try:
        document = tomllib.loads(text)
        _check_escapes(file, document)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{file}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise ValueError(f"{file}: its lists or tables are nested too deeply") from None
    return document


def blanks(value: object, key: str = "") -> list[str]:
    """Return the keys that still hold the mark that ``pulsebench init`` left."""
    if isinstance(value, dict):
        return [found for name, item in value.items() for found in blanks(item, f"{key}.{name}")]
    return [key[1:]] if value == BLANK else []


def describe(error: ValidationError, key: str = "") -> str:
    """Return a validation's complaints in one line, each with its key, which lies under ``key``."""
    above = [key] if key else []
    return "; ".join(_describe({**p, "loc": (*above, *p["loc"])}) for p in error.errors())


def _text(file: Path) -> str:
    with file.open("rb") as opened:
        raw = opened.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{file}: a profile may have {_MAX_BYTES >> 20} MiB, and this is larger")
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8")
    try:
        text = raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{file}, line {line}: this is not {encoding}; save it as UTF-8") from None
    return re.sub("\r\n?", "\n", text)


def _hint(text: str, complaint: str) -> str:
    """Name what cannot be seen, or is easily overlooked, at the place of a syntax error."""
    place = re.search(r"line (\d+), column (\d+)", complaint)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    found = line[int(place[2]) - 1 :][:1]
    if not found.isascii():
        return f"; there is a {unicodedata.name(found, ascii(found)).lower()} there"
    return f"; {_BACKSLASHES}" if "\\" in line else ""


def _check_escapes(file: Path, value: object, key: str = "") -> None:
    r"""Refuse ``"D:\temp\runs"``, which TOML reads as a tab and a carriage return."""
    if isinstance(value, dict):
        for name, item in value.items():
            _check_escapes(file, item, f"{key}.{name}")
    elif isinstance(value, str) and re.search(r"[\0-\x1f]", value) and value.strip():
        raise ValueError(f"{file}: {key[1:]}: {value!r} has a control character; {_BACKSLASHES}")


def _describe(problem: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    reason = _PLAIN.get(problem["type"], problem["msg"].removeprefix("Value error, "))
    return f"{key[1:]}: {reason}" if key else reason
