"""Drivers of real instruments, over PyVISA. None has met hardware."""

from .ers import ErsAc3Chuck
from .manual import ManualChuck
from .sentio import SentioChuck
from .tektronix import TektronixScope
from .velox import VeloxChuck

__all__ = ["ErsAc3Chuck", "ManualChuck", "SentioChuck", "TektronixScope", "VeloxChuck"]
