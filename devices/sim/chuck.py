"""The simulated thermal chuck."""

import numpy as np

from ..chuck import ThermalChuck
from .station import Station


class SimulatedChuck(ThermalChuck):
    """A chuck that ramps and lags, with errors drawn from the uncertainties that it declares."""

    def __init__(
        self, station: Station, random: np.random.Generator, *, sigma: float, gain_sigma: float
    ) -> None:
        super().__init__(
            name="chuck",
            limits=(-40.0, 200.0),
            heating_rate=station.plate.heating_rate,
            cooling_rate=station.plate.cooling_rate,
            sigma=sigma,
            gain_sigma=gain_sigma,
            clock=station,
        )
        self._plate, self._random = station.plate, random
        self._plate.gain_error = random.normal(0.0, gain_sigma)
        self._plate.offset_error = random.normal(0.0, sigma)

    def _write_setpoint(self, temperature: float) -> None:
        if temperature != self._plate.setpoint:
            self._plate.setpoint = temperature
            self._plate.offset_error = self._random.normal(0.0, self.sigma)

    def _read_temperature(self) -> float:
        return round(self._plate.temperature, 2)
