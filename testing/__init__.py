"""Instrument emulators, and the conformance suite that every driver must pass."""
