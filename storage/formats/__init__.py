"""IV files: reading them into the data model, and writing the project's CSV."""

from .read import read_iv
from .scope import read_waveform
from .text import FileFormatError
from .write import write_iv

__all__ = ["FileFormatError", "read_iv", "read_waveform", "write_iv"]
