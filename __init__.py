"""Pulsed-IV and thermal characterization of transistors on the bluesky stack."""

__version__ = "0.1.0"
