"""Bench descriptions, and the start-up that turns one into a running bench."""

from .bench import Bench, start_bench
from .model import Profile
from .reading import load_profile
from .session import attach

__all__ = ["Bench", "Profile", "attach", "load_profile", "start_bench"]
