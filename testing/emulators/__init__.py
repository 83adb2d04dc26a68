"""Stateful instrument emulators on loopback, wired to the simulated transistor."""

from .ers import ErsAc3Emulator
from .sentio import SentioEmulator
from .server import LineServer
from .tektronix import TektronixEmulator
from .velox import VeloxEmulator

__all__ = ["ErsAc3Emulator", "LineServer", "SentioEmulator", "TektronixEmulator", "VeloxEmulator"]
