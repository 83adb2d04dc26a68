"""A device whose current is linear in temperature, so that every family has a closed form."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from pulsebench.analysis import combine, iv_data

LENGTHS = [m * 10.0**e for e in range(-7, -3) for m in (2, 5, 10)]


@dataclass
class Linear:
    rth: float = 60.0
    tau: float = 5e-5
    slope: float = -2e-3
    noise: float = 5e-5
    sign: int = 1
    seed: int = 0
    drains: np.ndarray = field(default_factory=lambda: np.linspace(0, 10, 21))

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)

    def cold(self, gate, drain):
        return 0.04 * gate * np.tanh(drain)

    def family(self, ambient, length=np.nan, power=0.0, *, error=0.0, trap=None, drain_q=5.0):
        """One family; `error` is the chuck's, and `trap` a (tau, strength) that pulses fill."""
        gate, drain = (a.ravel() for a in np.meshgrid(range(1, 6), self.drains, indexing="ij"))
        cold, offset = self.cold(gate, drain), ambient + error - 25
        loop = 1 - self.rth * drain * cold * self.slope
        settled = cold * (1 + self.slope * offset) / loop
        start = cold * (1 + self.slope * (offset + self.rth * power))
        current = settled + (start - settled) * np.nan_to_num(np.exp(-length * loop / self.tau))
        if trap:
            current *= 1 + trap[1] * np.exp(-length / trap[0])
        current += self.random.normal(0, self.noise, len(gate))
        columns = {"vgs": gate, "vds": drain, "id": current}
        if not np.isnan(length):
            columns |= {"vgs_q": power, "vds_q": drain_q * bool(power), "id_q": power / drain_q}
        columns = {name: self.sign * values for name, values in columns.items()}
        return iv_data({**columns, "temperature": ambient, "pulse_length": length})

    def series(self, lengths=LENGTHS, **options):
        return combine([self.family(25), *(self.family(25, t, **options) for t in lengths)])

    def ambients(self, errors=(0, 0, 0)):
        settings = zip((25, 55, 85), errors, strict=True)
        kinds = ((np.nan, 0.0), (1e-9, 0.0), (1e-9, 0.3), (1e-9, 0.6))
        return combine(self.family(t, *kind, error=e) for t, e in settings for kind in kinds)


@pytest.fixture(scope="session")
def linear():
    return Linear
