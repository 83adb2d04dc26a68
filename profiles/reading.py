"""Read a profile from a TOML file, with errors that name the file and the key."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from .model import Profile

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
    raw = file.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        profile = Profile.model_validate(
            tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
        )
    except UnicodeDecodeError as error:
        raise ValueError(f"{file}: save it as UTF-8 ({error})") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{file}: not valid TOML: {error}") from None
    except ValidationError as error:
        raise ValueError(f"{file}: {'; '.join(map(_describe, error.errors()))}") from None
    profile._path = file.resolve()
    return profile


def _describe(problem: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    reason = _PLAIN.get(problem["type"], problem["msg"].removeprefix("Value error, "))
    return f"{key[1:]}: {reason}" if key else reason
