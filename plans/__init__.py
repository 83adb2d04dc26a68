"""Bluesky plans. They know the roles on the bench, never a driver."""

from .iv import pulse_length_sweep, pulsed_iv, repeatability, static_iv
from .stubs import hold_quiescent
from .temperature import temperature_sweep
from .waveform import capture_pulse

__all__ = [
    "capture_pulse",
    "hold_quiescent",
    "pulse_length_sweep",
    "pulsed_iv",
    "repeatability",
    "static_iv",
    "temperature_sweep",
]
