"""Telling the formats of S-parameter files from their content."""

import os
import re
from pathlib import Path

from .mdm import is_mdm
from .text import FileFormatError, Source, decode

NOT_IV = "holds S-parameters: use show, extract or read_s, or convert it to .s2p or .mdif"
_HEAD_BYTES = 2**18
_WORD = rb"(?:[kmgt]?hz|[syzhg]|ri|ma|db|r(?:[ \t]*+[\d.][\d.,]*+(?:e\+?\d+)?){1,4})"
_MARKS = {
    "CITI": rb"^[ \t]*CITIFILE\b",
    "MDIF": rb"^[ \t]*BEGIN[ \t]+\S[^\n]*\n"
    rb"(?:[ \t]*+(?:(?:!|VAR\b|REM\b)[^\n]*+)?\n){0,200}+[ \t]*[%#]",
    "Touchstone": rb"^[ \t]*(?:\[Version\]|#(?:[ \t]*+" + _WORD + rb"(?![a-z])){2,5}[ \t]*(?:!|$))",
}
_NEEDS = {"CITI": b"CITIFILE", "MDIF": b"BEGIN"}
_MATRIX = re.compile(rb"^[ \t]*#[^\n]*\bR:\S+\(\d,\d\)", re.MULTILINE)
_NINE = re.compile(rb"(?:\s*+[!#][^\n]*+)++\s*+(?:[-+.\d][-+.\deE]*+[ \t]*+){9}\n")


def kind_of(source: Source) -> str | None:
    """Name the format of a decoded text, if it is one that holds S-parameters."""
    head = source.content[:_HEAD_BYTES]
    # Looking for a word is many times quicker than looking for the pattern around it.
    capitals = head.upper()
    if b"BEGIN_HEADER" in capitals and is_mdm(source):
        return "MDM" if _MATRIX.search(head) else None
    for kind, mark in _MARKS.items():
        if _NEEDS.get(kind, b"") in capitals and re.search(
            mark, head, re.MULTILINE | re.IGNORECASE
        ):
            return kind
    # Without its option line, Touchstone is bare numbers; only a name or a comment explains them.
    if re.search(r"(?i)\.[syzhg]\d+p$", source.path):
        return "Touchstone"
    titled = re.search(rb"(?im)^[ \t]*![^\n]*s21", head)
    return "Touchstone" if titled and _NINE.match(head) else None


def s_format(path: str | os.PathLike[str]) -> str | None:
    """Name the format of an S-parameter file from its first lines; None for any other file."""
    if not Path(path).is_file():
        return None
    with Path(path).open("rb") as file:
        source = Source(os.fspath(path), file.read(_HEAD_BYTES))
    # What a crash leaves at the end is for the reader to report.
    source.content = source.content.partition(b"\0" * 8)[0]
    try:
        decode(source)
    except FileFormatError:
        source.content = b""
    return kind_of(source)


def s_files(folder: Path) -> list[Path]:
    """List a folder's S-parameter files by name, with numbers in their natural order."""
    files = [path for path in folder.iterdir() if not path.name.startswith(".") and s_format(path)]
    return sorted(
        files, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(20), path.name), path)
    )
