"""A simulated bench: a transistor with heat and traps, behind the same roles as real drivers."""

from .bench import SimulatedBench
from .presets import PRESETS
from .transistor import BipolarLaw, FetLaw, Transistor, Trap

__all__ = ["PRESETS", "BipolarLaw", "FetLaw", "SimulatedBench", "Transistor", "Trap"]
