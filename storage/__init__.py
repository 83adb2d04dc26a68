"""Stored runs (journal, databroker catalog, replay) and file formats."""

from .formats import read_iv, read_waveform, write_iv
from .journal import RunInfo
from .store import Store

__all__ = ["RunInfo", "Store", "read_iv", "read_waveform", "write_iv"]
