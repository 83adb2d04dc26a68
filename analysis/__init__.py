"""Numerics on IV data, and the callbacks that feed them from documents."""

from .data import combine, families, iv_data, terminals

__all__ = ["combine", "families", "iv_data", "terminals"]
