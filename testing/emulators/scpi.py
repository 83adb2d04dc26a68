"""The syntax of SCPI: long and short forms, optional nodes, suffixes and numbered errors."""

import math
import re
from collections.abc import Iterable
from functools import cache

MESSAGES = {
    -104: "Data type error",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -221: "Settings conflict",
    -224: "Illegal parameter value",
}


class ScpiError(Exception):
    """Carries the number of an error for the instrument's queue."""


@cache
def _pattern(spelling: str) -> re.Pattern[str]:
    def forms(node: re.Match[str]) -> str:
        return f"(?:{node[0].upper()}|{re.sub('[a-z]', '', node[0])})"

    text = re.sub("[A-Za-z]+", forms, spelling).replace("[", "(?:").replace("]", ")?")
    return re.compile(":?" + text.replace("*", r"\*").replace("#", r"(\d*)"), re.IGNORECASE)


def lookup(text: str, spellings: Iterable[str], error: int = -113) -> tuple[str, list[int]]:
    """Return which spelling, as ``SENSe#:AVERage[:STATe]``, a text is, and its suffixes."""
    for spelling in spellings:
        if found := _pattern(spelling).fullmatch(text):
            return spelling, [int(suffix or 1) for suffix in found.groups()]
    raise ScpiError(error)


def keyword(text: str, choices: str) -> str:
    """Return the short form of one of the choices, which are written as ``NORMal|SWAPped``."""
    return re.sub("[a-z]", "", lookup(text, choices.split("|"), -224)[0])


def switch(text: str) -> int:
    """Return 1 for on and 0 for off."""
    return int(keyword(text, "ON|OFF|1|0") in ("ON", "1"))


def clipped(text: str, low: float, high: float) -> float:
    """Return a number, moved into a range without any complaint."""
    try:
        value = float(text)
    except ValueError:
        raise ScpiError(-104) from None
    if not math.isfinite(value):
        raise ScpiError(-224)
    return min(max(value, low), high)


def string(text: str) -> str:
    """Return what is within single or double quotes."""
    if not re.fullmatch(r"'[^']+'|\"[^\"]+\"", text):
        raise ScpiError(-104)
    return text[1:-1]
