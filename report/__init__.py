"""Plots of IV data and results."""

from . import extraction as _extraction  # noqa: F401  (registers its plots)
from . import fits as _fits  # noqa: F401  (registers its plots)
from . import noise as _noise  # noqa: F401  (registers its plots)
from . import rf_figures as _rf_figures  # noqa: F401  (registers its plots)
from . import s_parameters as _s_parameters  # noqa: F401  (registers its plots)
from . import switching as _switching  # noqa: F401  (registers its plots)
from . import table_model as _table_model  # noqa: F401  (registers its plots)
from . import traps  # noqa: F401  (registers its plots)
from . import waveforms as _waveforms  # noqa: F401  (registers its plots)
from .overview import save_overview
from .page import write_report
from .plots import plot
from .qualification import write_qualification

__all__ = ["plot", "save_overview", "write_qualification", "write_report"]
