"""What a VNA sees of a simulated transistor, beyond its current law."""

import math
from dataclasses import dataclass

_POSITIVE = ("cgs", "cgd", "width", "knee")


@dataclass(frozen=True, kw_only=True)
class Parasitics:
    """Capacitances, delay, access resistances, pads and leads, in SI units.

    They show in S-parameters only: the current law already holds at the terminals.

    Parameters
    ----------
    cgs, cgd, cds
        With the channel pinched off, and the drain voltage well above ``knee``. Towards 0 V, a
        FET's Cgd rises to Cgs.
    channel_capacitance
        Of a FET's open channel: half goes to each side at Vds = 0, and two thirds to the source
        in saturation.
    threshold, width
        The gate voltage at which the channel holds half of that, and the scale of its logistic.
    knee
        The scale of drain voltage over which the channel ceases to be symmetric.
    transit
        Adds ``transit gm`` to Cgs: the diffusion capacitance of a bipolar device.
    ri, tau
        The resistance in series with Cgs in saturation, and the delay of gm.
    rg, rd, rs, lg, ld, ls, cpg, cpd
        From the outside in: Lg and Ld, the pads Cpg and Cpd, then Rg, Rd, and Rs with Ls.
    access_exponent
        Rs and Rd scale by ``(T / 298.15 K)^access_exponent``, with the chuck's temperature.
    """

    cgs: float
    cgd: float
    cds: float = 0.0
    channel_capacitance: float = 0.0
    threshold: float = 0.0
    width: float = 0.1
    knee: float = 1.0
    transit: float = 0.0
    ri: float = 0.0
    tau: float = 0.0
    rg: float = 0.0
    rd: float = 0.0
    rs: float = 0.0
    lg: float = 0.0
    ld: float = 0.0
    ls: float = 0.0
    cpg: float = 0.0
    cpd: float = 0.0
    access_exponent: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int | float) or not math.isfinite(value):
                raise ValueError(f"Parasitics {name} must be a finite number, not {value!r}")
            if name in _POSITIVE and value <= 0:
                raise ValueError(f"Parasitics {name} must be positive, not {value:g}")
            if name != "threshold" and value < 0:
                raise ValueError(f"Parasitics {name} must not be negative, not {value:g}")
