"""Numerics on IV data, and the callbacks that feed them from documents."""

from .correction import Correction, Verification, correct, verify
from .data import combine, families, iv_data, terminals
from .difference import Difference, NoiseFloor, ndu, noise_floor
from .isolation import Processes, processes
from .live import LiveAnalysis
from .matching import rth_from_match
from .network import ThermalNetwork
from .recorder import IVRecorder
from .resistance import ThermalResistance, thermal_resistance
from .results import InsufficientDataError
from .summary import Summary, summarize
from .threshold import LengthCurves, ndu_by_pulse_length, ndu_threshold
from .timing import TimeConstants, time_constants
from .transient import transient_time_constants
from .waveform import waveform_data

__all__ = [
    "Correction",
    "Difference",
    "IVRecorder",
    "InsufficientDataError",
    "LengthCurves",
    "LiveAnalysis",
    "NoiseFloor",
    "Processes",
    "Summary",
    "ThermalNetwork",
    "ThermalResistance",
    "TimeConstants",
    "Verification",
    "combine",
    "correct",
    "families",
    "iv_data",
    "ndu",
    "ndu_by_pulse_length",
    "ndu_threshold",
    "noise_floor",
    "processes",
    "rth_from_match",
    "summarize",
    "terminals",
    "thermal_resistance",
    "time_constants",
    "transient_time_constants",
    "verify",
    "waveform_data",
]
