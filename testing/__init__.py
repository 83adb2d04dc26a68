"""Instrument emulators, and the conformance suite that every driver must pass."""

from .chucks import ChuckConformance
from .scopes import ScopeConformance, ScopeRig

__all__ = ["ChuckConformance", "ScopeConformance", "ScopeRig"]
