"""Models and thermal networks as files that a circuit simulator runs."""
