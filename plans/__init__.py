"""Bluesky plans. They know the roles on the bench, never a driver."""

from .characterization import characterize
from .duration import estimate_duration
from .isolation import isolate_processes, verify_correction
from .iv import pulse_length_sweep, pulsed_iv, repeatability, static_iv
from .matching import crossing_sweep, match_bias, match_temperature
from .qualifying import gate_diode, gummel_sweep, qualify_device, transfer_iv
from .s_parameters import bias_grid, cold_fet, load_line
from .stubs import hold_quiescent
from .switching import compare_switching
from .tees import measure_bias_tees
from .temperature import temperature_sweep
from .traps import lag_sweep, trap_recovery
from .waveform import capture_pulse

__all__ = [
    "bias_grid",
    "capture_pulse",
    "characterize",
    "cold_fet",
    "compare_switching",
    "crossing_sweep",
    "estimate_duration",
    "gate_diode",
    "gummel_sweep",
    "hold_quiescent",
    "isolate_processes",
    "lag_sweep",
    "load_line",
    "match_bias",
    "match_temperature",
    "measure_bias_tees",
    "pulse_length_sweep",
    "pulsed_iv",
    "qualify_device",
    "repeatability",
    "static_iv",
    "temperature_sweep",
    "transfer_iv",
    "trap_recovery",
    "verify_correction",
]
