"""Instrument emulators, and the conformance suite that every driver must pass."""

from .analyzers import AnalyzerConformance
from .chucks import ChuckConformance
from .scopes import ScopeConformance, ScopeRig

__all__ = ["AnalyzerConformance", "ChuckConformance", "ScopeConformance", "ScopeRig"]
