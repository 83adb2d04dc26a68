"""Drivers of real instruments, over PyVISA. None has met hardware."""
