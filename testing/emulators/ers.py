"""The ERS AC3 controller."""

import re

from ...devices.sim.station import Station
from .thermostat import Thermostat

_CUT_OUT, _DEW_POINT_ALARM = 72, 17


class ErsAc3Emulator(Thermostat):
    """Answers as an AC3 does, and raises its dew-point alarm when the chuck is below that point."""

    terminator = "\r\n"

    def __init__(self, station: Station) -> None:
        super().__init__(station, (-70.0, 300.0))

    def handle(self, line: str) -> str:
        """Carry out a command and return its reply."""
        if match := re.fullmatch(r"ST([+-]\d{4})", line):
            return "OK" if self.accept(int(match[1]) / 10) else "?"
        if line in ("SO1", "SO2"):
            self.standby = line == "SO2"
            return "OK"
        return self._readings().get(line, "?")

    def _readings(self) -> dict[str, str]:
        wet = self.dew_point is not None and self.temperature < self.dew_point
        error = _CUT_OUT if self.fault else _DEW_POINT_ALARM if wet else 0
        approach = 1 if self.temperature < self.setpoint else 2
        status = 0 if self.phase() == "ready" else approach
        temperatures = {"C": self.temperature, "T": self.setpoint, "F": self.dew_point}
        return {
            **{
                f"R{letter}": f"{letter}{round(10 * value):+05d}"
                for letter, value in temperatures.items()
                if value is not None
            },
            "RI": f"I{8 if error else status}",
            "RE": f"E{error:03d}",
            "RO": f"O{2 if self.standby else 1}",
            "RH": "H00",
            "RD": f"D{self.dew_point is not None:d}",
        }
