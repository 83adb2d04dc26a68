"""Numerics on IV data, and the callbacks that feed them from documents."""

from . import accessor as _accessor  # noqa: F401  (gives datasets their .iv)
from .activation import Activation, activation_energy
from .comparison import Comparison, compare
from .correction import Correction, Verification, correct, verify
from .data import combine, families, iv_data, terminals
from .difference import Difference, NoiseFloor, ndu, noise_floor
from .isolation import Processes, processes
from .lag import LagRatios, OnResistance, dynamic_on_resistance, lag_ratios
from .live import LiveAnalysis
from .matching import rth_from_match
from .models.compact import CompactModel
from .models.electrothermal import ElectrothermalModel
from .models.fit_results import ModelFit, ModelRanking
from .models.fitting import fit_model, fit_models
from .models.table import TableModel, table_model
from .models.validation import Validation, validate_model
from .network import ThermalNetwork
from .qualification.summary import Qualification, qualify
from .recorder import IVRecorder
from .resistance import ThermalResistance, thermal_resistance
from .results import InsufficientDataError
from .rf.circuit import Circuit, Extrinsic, Intrinsic
from .rf.data import combine_s, s_data
from .rf.deembedding import deembed
from .rf.dispersion import Dispersion, dispersion
from .rf.extraction import extract_circuit
from .rf.extraction_results import Extraction, GateDiode
from .rf.gain import GainFigures, gain_figures
from .rf.noise import NoiseSources, circuit_noise
from .rf.noise_fit import NoiseFit, fit_noise
from .rf.noise_parameters import NoiseParameters, measured_noise
from .rf.s_correction import SCorrection, correct_s
from .rf.scaling import ScalingRules, scaling_rules
from .rf.switching import Switching, captured_switching, switching_response
from .rf.switching_edges import DrainEdge
from .shape import PulseShape, pulse_shape
from .summary import Summary, summarize
from .tees import TeeResponse, inductance_from_cutoff, inductance_from_tau, tee_response
from .threshold import LengthCurves, ndu_by_pulse_length, ndu_threshold
from .timing import TimeConstants, time_constants
from .transient import transient_time_constants
from .waveform import waveform_data

__all__ = [
    "Activation",
    "Circuit",
    "CompactModel",
    "Comparison",
    "Correction",
    "Difference",
    "Dispersion",
    "DrainEdge",
    "ElectrothermalModel",
    "Extraction",
    "Extrinsic",
    "GainFigures",
    "GateDiode",
    "IVRecorder",
    "InsufficientDataError",
    "Intrinsic",
    "LagRatios",
    "LengthCurves",
    "LiveAnalysis",
    "ModelFit",
    "ModelRanking",
    "NoiseFit",
    "NoiseFloor",
    "NoiseParameters",
    "NoiseSources",
    "OnResistance",
    "Processes",
    "PulseShape",
    "Qualification",
    "SCorrection",
    "ScalingRules",
    "Summary",
    "Switching",
    "TableModel",
    "TeeResponse",
    "ThermalNetwork",
    "ThermalResistance",
    "TimeConstants",
    "Validation",
    "Verification",
    "activation_energy",
    "captured_switching",
    "circuit_noise",
    "combine",
    "combine_s",
    "compare",
    "correct",
    "correct_s",
    "deembed",
    "dispersion",
    "dynamic_on_resistance",
    "extract_circuit",
    "families",
    "fit_model",
    "fit_models",
    "fit_noise",
    "gain_figures",
    "inductance_from_cutoff",
    "inductance_from_tau",
    "iv_data",
    "lag_ratios",
    "measured_noise",
    "ndu",
    "ndu_by_pulse_length",
    "ndu_threshold",
    "noise_floor",
    "processes",
    "pulse_shape",
    "qualify",
    "rth_from_match",
    "s_data",
    "scaling_rules",
    "summarize",
    "switching_response",
    "table_model",
    "tee_response",
    "terminals",
    "thermal_resistance",
    "time_constants",
    "transient_time_constants",
    "validate_model",
    "verify",
    "waveform_data",
]
