"""Instrument emulators, and the conformance suite that every driver must pass."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analyzers import AnalyzerConformance
    from .chucks import ChuckConformance
    from .scopes import ScopeConformance, ScopeRig
    from .vnas import NetworkAnalyzerConformance

__all__ = [
    "AnalyzerConformance",
    "ChuckConformance",
    "NetworkAnalyzerConformance",
    "ScopeConformance",
    "ScopeRig",
]

_HOMES = dict(zip(__all__, ("analyzers", "chucks", "vnas", "scopes", "scopes"), strict=True))


def __getattr__(name: str) -> Any:
    # On demand, because the suites need pytest and the emulators do not.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
