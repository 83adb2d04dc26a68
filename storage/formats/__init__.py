"""Files: reading them into the data models, and writing them."""

from .read import read_iv
from .read_s import read_s
from .scope import read_waveform
from .text import FileFormatError
from .write import write_iv
from .write_s import write_s

__all__ = ["FileFormatError", "read_iv", "read_s", "read_waveform", "write_iv", "write_s"]
