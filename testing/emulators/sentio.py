"""MPI SENTIO's chuck commands."""

import re

from ...devices.sim.station import Station
from .thermostat import Thermostat


class SentioEmulator(Thermostat):
    """Answers as SENTIO does. Its error numbers are its own.

    Attributes
    ----------
    needs_lift
        Whether a change of temperature must move the chuck to its lift position.
    status_bits
        Set in the code of every reply, above the ten bits of the error.
    """

    terminator = "\n"

    def __init__(self, station: Station) -> None:
        super().__init__(station, (-60.0, 300.0))
        self.dew_point = None
        self.needs_lift, self.status_bits = False, 0
        self._native = False

    def handle(self, line: str) -> str | None:
        """Carry out a command and return its reply."""
        if line.startswith("*RCS "):
            self._native = line == "*RCS 1"
            return None
        error, message = self._run(line) if self._native else (1, "not in this command set")
        return f"{error | self.status_bits << 10},0,{message}"

    def _run(self, line: str) -> tuple[int, str]:
        phase = self.phase().replace("ready", "controlling")
        state = "error" if self.fault else "standby" if self.standby else phase
        readings = {
            "status:get_chuck_temp": f"{self.temperature:.2f}",
            "status:get_chuck_temp_setpoint": f"{self.setpoint:.2f}",
            "status:get_chuck_thermo_state": state.capitalize(),
        }
        if line in readings:
            return 0, readings[line]
        if not (match := re.fullmatch(r"status:set_chuck_temp (-?[\d.]+), *(True|False)", line)):
            return 1, "invalid command"
        if self.needs_lift and match[2] == "False":
            return 2, "the chuck must be lifted, which was not permitted"
        return (0, "ok") if self.accept(float(match[1])) else (3, "temperature out of range")
