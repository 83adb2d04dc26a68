"""Plots of IV data and results."""

from .overview import save_overview
from .plots import plot

__all__ = ["plot", "save_overview"]
