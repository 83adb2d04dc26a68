"""Where the extrinsic elements come from."""

from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from ..data import Floats
from .circuit import Extrinsic
from .screening import Sweeps


class FoundShell(NamedTuple):
    """Extrinsic elements, and how they were found."""

    extrinsic: Extrinsic
    origin: str
    sigma: Mapping[str, float] = {}
    covariance: Floats | None = None
    relation: str | None = None
    warnings: tuple[str, ...] = ()


def find_shell(
    data: xr.Dataset, sweeps: Sweeps, wish: object, known: Mapping[str, float]
) -> FoundShell:
    """Return the given shell, or none."""
    if isinstance(wish, Extrinsic):
        return FoundShell(wish, "given")
    return FoundShell(Extrinsic(), "none", warnings=("the extrinsic elements are left out",))
