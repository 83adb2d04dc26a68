"""The command line: argument parsing and printing."""

from .program import main

__all__ = ["main"]
