"""A device's data-sheet numbers, and their verdicts against limits."""
