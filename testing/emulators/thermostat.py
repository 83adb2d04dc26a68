"""What the emulated chucks share: a controller around the simulated plate."""

import math

from ...devices.sim.station import Station

_BAND = 0.5  # K within which the controller counts its soak


class Thermostat:
    """A temperature controller that drives a station's plate.

    Attributes
    ----------
    soak
        Seconds within 0.5 K of the setpoint before it says that it is there.
    overshoot
        Kelvin by which each move runs past its setpoint before it comes back.
    dew_point
        In °C; None without a sensor.
    fault
        Whether it reports a fault.
    standby
        Whether it has stopped controlling. It then takes setpoints but does not follow them.
    deaf
        Whether it acknowledges setpoints without keeping them.
    """

    def __init__(self, station: Station, limits: tuple[float, float]) -> None:
        self.station, self.limits = station, limits
        self.setpoint = station.plate.setpoint
        self.soak, self.overshoot = 10.0, 0.0
        self.dew_point: float | None = -58.5
        self.fault = self.standby = self.deaf = False
        self._entered: float | None = -math.inf

    @property
    def temperature(self) -> float:
        """The sensor's reading in °C."""
        return self.station.plate.temperature

    @property
    def soak_left(self) -> float:
        """The seconds of soak to come."""
        if self._entered is None:
            return self.soak
        return max(self._entered + self.soak - self.station.now(), 0.0)

    def accept(self, setpoint: float) -> bool:
        """Take a setpoint, or return False if it is beyond the chuck's range."""
        if not self.limits[0] <= setpoint <= self.limits[1]:
            return False
        if not self.deaf and setpoint != self.setpoint:
            self.setpoint, self._entered = setpoint, None
            if not self.standby:
                beyond = math.copysign(self.overshoot, setpoint - self.temperature)
                self.station.plate.setpoint = setpoint + beyond
        return True

    def phase(self) -> str:
        """Catch up with the plate, and return heating, cooling, soaking or ready."""
        plate = self.station.plate
        if not self.standby and abs(self.temperature - plate.setpoint) <= 0.1 * self.overshoot:
            plate.setpoint = self.setpoint
        if abs(self.temperature - self.setpoint) > _BAND:
            self._entered = None
            return "heating" if self.temperature < self.setpoint else "cooling"
        if self._entered is None:
            self._entered = self.station.now()
        return "soaking" if self.soak_left else "ready"
