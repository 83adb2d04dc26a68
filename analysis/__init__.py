"""Numerics on IV data, and the callbacks that feed them from documents."""

from .data import combine, families, iv_data, terminals
from .recorder import IVRecorder

__all__ = ["IVRecorder", "combine", "families", "iv_data", "terminals"]
