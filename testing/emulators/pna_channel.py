"""One channel of the emulated PNA: its settings, its traces and the state of its calibration."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...devices.settings import Floats
from .scpi import ScpiError, clipped, keyword, switch

LOWEST, HIGHEST, MOST_POINTS = 10e6, 26.5e9, 100_001
START, STOP = "SENSe#:FREQuency:STARt", "SENSe#:FREQuency:STOP"
POINTS, SPACING, MODE = "SENSe#:SWEep:POINts", "SENSe#:SWEep:TYPE", "SENSe#:SWEep:MODE"
BANDWIDTH, GROUPS = "SENSe#:BANDwidth[:RESolution]", "SENSe#:SWEep:GROups:COUNt"
AVERAGING, COUNT = "SENSe#:AVERage[:STATe]", "SENSe#:AVERage:COUNt"
METHOD = "SENSe#:AVERage:MODE"
CORRECTION, INTERPOLATION = "SENSe#:CORRection[:STATe]", "SENSe#:CORRection:INTerpolate[:STATe]"
POWER, COUPLED = "SOURce#:POWer#[:LEVel][:IMMediate][:AMPLitude]", "SOURce#:POWer#:COUPle"
SLOPE = "SOURce#:POWer[:LEVel]:SLOPe:STATe"

_BANDWIDTHS = [digit * 10.0**decade for decade in range(7) for digit in (1, 1.5, 2, 3, 5, 7)]
_CHOICES = {
    SPACING: "LINear|LOGarithmic|POWer|CW|SEGMent",
    MODE: "HOLD|CONTinuous|GROups|SINGle",
    METHOD: "POINt|SWEep",
}
_RANGES = {
    **dict.fromkeys((START, STOP), (LOWEST, HIGHEST)),
    **{POINTS: (1, MOST_POINTS), GROUPS: (1, 2e6), COUNT: (1, 65536)},
    **{BANDWIDTH: (1, _BANDWIDTHS[-1]), POWER: (-90, 13)},
}
PRESET: dict[str, Any] = {
    **{START: LOWEST, STOP: HIGHEST, POINTS: 201, SPACING: "LIN", MODE: "CONT", BANDWIDTH: 1e5},
    **{GROUPS: 1, AVERAGING: 0, COUNT: 1, METHOD: "SWE", CORRECTION: 0, INTERPOLATION: 1},
    **{POWER: (0.0, 0.0), COUPLED: 1, SLOPE: 0},
}


@dataclass
class PnaChannel:
    """A channel, whose ``settings`` go by their SCPI spellings and ``traces`` by their names."""

    settings: dict[str, Any] = field(default_factory=PRESET.copy)
    traces: dict[str, str] = field(default_factory=dict)
    selected: str | None = None
    #: The kind of calibration, and the settings at which it was made.
    kind: str = ""
    calibrated: dict[str, Any] | None = None
    #: The last whole sweep, and when the one in progress ends.
    data: Any = None
    ends: float | None = None
    averaged: int = 0

    def calibrate(self, kind: str = "Full 2 Port(1,2)") -> None:
        """Calibrate at the present settings, which switches correction on."""
        self.settings[CORRECTION] = 1
        self.kind, self.calibrated = kind, dict(self.settings)

    def set(self, header: str, text: str, port: int = 1) -> None:
        """Take a setting. A number out of range is clipped, and that is no error."""
        settings = self.settings
        value: Any
        if header in _CHOICES:
            value = keyword(text, _CHOICES[header])
        else:
            value = clipped(text, *_RANGES[header]) if header in _RANGES else switch(text)
        if header == POWER:
            moved = (1, 2) if settings[COUPLED] else (port,)
            value = tuple(value if n in moved else settings[POWER][n - 1] for n in (1, 2))
        elif header == BANDWIDTH:
            value = next(step for step in _BANDWIDTHS if step >= value)
        elif header in (POINTS, GROUPS, COUNT):
            value = round(value)
        elif header == CORRECTION and value and not self._covered:
            raise ScpiError(-221)
        settings[header] = value
        if settings[START] > settings[STOP]:
            settings[START] = settings[STOP] = value
        if header in (START, STOP, POINTS, SPACING):
            self.data, self.averaged = None, 0
        # Once off, it stays off even if the next command returns to the calibrated range.
        settings[CORRECTION] &= self._covered

    @property
    def frequency(self) -> Floats:
        """The frequencies of a sweep."""
        start, stop, points = (self.settings[key] for key in (START, STOP, POINTS))
        spaced: Any = np.geomspace if self.settings[SPACING] == "LOG" else np.linspace
        return np.array(spaced(start, stop, points))

    @property
    def sweep_time(self) -> float:
        """Seconds for one pass; a two-port measurement takes one from each port."""
        settings = self.settings
        repeats = settings[COUNT] if settings[AVERAGING] and settings[METHOD] == "POIN" else 1
        return float(settings[POINTS] * (repeats / settings[BANDWIDTH] + 2e-5))

    def attenuation(self, port: int) -> int:
        """Return the source attenuator's dB, which follow the power."""
        return int(10 * max(np.ceil((-25 - self.settings[POWER][port - 1]) / 10), 0))

    @property
    def indicator(self) -> str:
        """Whether correction is off, has the calibration's own terms, or interpolates them."""
        if not self.settings[CORRECTION]:
            return "NONE"
        return "MAST" if self._as_calibrated(START, STOP, POINTS) else "INT"

    def _as_calibrated(self, *headers: str) -> bool:
        made = self.calibrated
        return made is not None and all(self.settings[key] == made[key] for key in headers)

    @property
    def _covered(self) -> bool:
        now, made = self.settings, self.calibrated
        if made is None or not self._as_calibrated(SPACING):
            return False
        within = made[START] <= now[START] and now[STOP] <= made[STOP]
        return bool(within and now[INTERPOLATION]) or self._as_calibrated(START, STOP, POINTS)
