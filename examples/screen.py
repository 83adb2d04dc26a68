"""Spend chuck time only on a die that conducts:  pulsebench run bench.toml screen.py."""

from pulsebench.plans import crossing_sweep, pulsed_iv

LEAST_CURRENT = 0.05  # A


def main(analyzer, chuck, gate, drain):
    """Pulse one curve, and measure Rth if the current is there."""
    rest = (analyzer.gate_off, 0)
    probe = yield from pulsed_iv(analyzer, gate[-1:], drain, quiescent=rest, chuck=chuck)
    # Measurements return None in the dry run that checks the whole plan first.
    if probe is not None and probe["id"].max() < LEAST_CURRENT:
        return "no current: check the probes"
    return (yield from crossing_sweep(analyzer, chuck, gate, drain, temperatures=[25, 45, 65]))
