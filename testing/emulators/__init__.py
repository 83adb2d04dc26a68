"""Stateful instrument emulators on loopback, wired to the simulated transistor."""
