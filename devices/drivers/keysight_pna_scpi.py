"""Checked exchanges with a PNA, and the channel that the driver borrows on it."""

import itertools
import math
import re
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from ..settings import Floats
from .link import Link

#: The driver's traces, each with the port that it reads and the port that is driven.
TRACES = {f"pulsebench_S{to}{of}": (to, of) for to, of in itertools.product((1, 2), repeat=2)}
_QUEUE = 101  # errors that the instrument can hold, and the end mark
_BYTES_PER_SECOND = 1e5  # a slow GPIB


class Scpi:
    """Queries whose replies are checked, and settings that are read back."""

    def __init__(self, link: Link, name: str) -> None:
        self._link, self._name = link, name

    def send(self, *commands: str) -> None:
        """Send commands that have no reply."""
        for command in commands:
            self._link.write(command)

    def text(self, query: str) -> str:
        """Return a reply without its quotes."""
        return self._link.query(query).strip('"')

    def number(self, query: str) -> float:
        """Return a finite number."""
        if not abs(value := _number(reply := self.text(query))) < 1e30:
            raise OSError(f"{self._name} answered {query!r} with {reply!r}, which is no number")
        return value

    def values(self, query: str, count: int) -> Floats:
        """Return a block of exactly ``count`` little-endian doubles."""
        seconds = self._link.timeout + 8 * count / _BYTES_PER_SECOND
        if len(data := self._link.query_block(query, timeout=seconds)) != 8 * count:
            raise OSError(f"{self._name} sent {len(data)} bytes for {count} numbers")
        return np.frombuffer(data, "<f8").astype(float)

    def channels(self) -> list[int]:
        """Return the numbers of the channels in use."""
        return [int(digits) for digits in re.findall(r"\d+", self.text("SYST:CHAN:CAT?"))]

    def errors(self) -> str:
        """Empty the error queue, and return what it held."""
        replies = (self._link.query("SYST:ERR?") for _ in range(_QUEUE))
        return "; ".join(itertools.takewhile(lambda r: not re.match(r"[+-]?0,", r), replies))

    def require_no_error(self) -> None:
        """Raise what the error queue holds."""
        if errors := self.errors():
            raise OSError(f"{self._name} reports {errors}")

    def apply(self, settings: Mapping[str, str]) -> None:
        """Send settings, and make sure of them."""
        self.send(*(f"{header} {value}" for header, value in settings.items()))
        self.verify(settings)

    def verify(self, settings: Mapping[str, str]) -> None:
        """Require an empty error queue, and each setting as given: the PNA clips in silence."""
        self.require_no_error()  # First, since a header that it does not know gets no reply.
        for header, wanted in settings.items():
            if not _same(taken := self.text(f"{header}?"), wanted):
                shown = taken if math.isnan(_number(taken)) else f"{float(taken):.12g}"
                raise OSError(f"{self._name} has {header} at {shown}, not {wanted}")


class Workspace:
    """A copy of the operator's channel with four traces, and the way back to how things were.

    Each change is noted before it is made, so that `leave` can follow an interruption anywhere.
    """

    SHARED = MappingProxyType({"TRIG:SOUR": "IMM", "FORM": "REAL,64", "FORM:BORD": "SWAP"})

    def __init__(self, scpi: Scpi) -> None:
        self._scpi = scpi
        #: The copy's number, or 0 without one.
        self.channel = 0
        self._found: dict[str, str] = {}
        self._held: set[int] = set()
        self._started = False

    def enter(self, source: int) -> int:
        """Make a fresh copy of a channel, with RF off, and return its number."""
        scpi = self._scpi
        self.leave()
        for n in scpi.channels():
            # A program that was killed leaves its copy, and a trace's name must be unique.
            if n != source and TRACES.keys() & scpi.text(f"CALC{n}:PAR:CAT:EXT?").split(","):
                scpi.send(f"SYST:CHAN:DEL {n}")
        self._found = {header: scpi.text(f"{header}?") for header in self.SHARED}
        self.hold()
        # Above all others, for a gap may be a channel whose calibration register is still wanted.
        self.channel = n = max(scpi.channels()) + 1
        scpi.send(f"SYST:MACR:COPY:CHAN{source} {n}", f"SENS{n}:SWE:MODE HOLD")
        for trace, (to_port, from_port) in TRACES.items():
            scpi.send(f"CALC{n}:PAR:EXT '{trace}','S{to_port}{from_port}'")
        scpi.apply(self.SHARED)
        return n

    def hold(self) -> None:
        """Keep every channel from sweeping."""
        for n in self._scpi.channels():
            if (mode := self._scpi.text(f"SENS{n}:SWE:MODE?")) != "HOLD":
                if mode == "CONT" and n != self.channel:
                    self._held.add(n)
                self._scpi.apply({f"SENS{n}:SWE:MODE": "HOLD"})

    def start_sweep(self, mode: str) -> None:
        """Forget the earlier average, and start a single sweep or a group."""
        self._started = True
        self._scpi.send(f"SENS{self.channel}:AVER:CLE", f"SENS{self.channel}:SWE:MODE {mode}")

    def sweeping(self) -> bool:
        """Ask whether the sweep goes on."""
        self._started = self._scpi.text(f"SENS{self.channel}:SWE:MODE?") != "HOLD"
        return self._started

    def stop_sweep(self) -> None:
        """Abandon a sweep that was not seen to end, without waiting for any reply."""
        if self._started:
            self._scpi.send(f"SENS{self.channel}:SWE:MODE HOLD", "ABOR")

    def leave(self) -> None:
        """Delete the copy, and restore the shared settings and the channels that were sweeping."""
        if not self._found:
            return
        scpi, channels = self._scpi, self._scpi.channels()
        if self.channel in channels:
            scpi.send(f"SYST:CHAN:DEL {self.channel}")
        self.channel, self._started = 0, False
        resumed = {f"SENS{n}:SWE:MODE": "CONT" for n in channels if n in self._held}
        scpi.apply(self._found | resumed)
        self._found, self._held = {}, set()


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _same(taken: str, wanted: str) -> bool:
    """Compare numbers by value, and words by their short forms."""
    if math.isnan(value := _number(wanted)):
        taken, wanted = (text.upper().replace("+", "") for text in (taken, wanted))
        return len(taken) >= 3 and wanted.startswith(taken)
    return math.isclose(_number(taken), value, rel_tol=1e-7)
