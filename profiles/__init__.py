"""Bench descriptions, and the start-up that turns one into a running bench."""
