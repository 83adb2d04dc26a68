"""How the analysis's time and memory grow when the data is ten times the usual size."""

import time
import tracemalloc

import numpy as np
from common import print_table

from pulsebench import analysis


def dataset(drains=21, lengths=12, ambients=8, statics=3):
    """Return families of a device whose current is linear in temperature, solved in closed form."""
    random, rth, tau, slope = np.random.default_rng(0), 60.0, 1e-4, -2e-3
    gate, drain = (
        a.ravel() for a in np.meshgrid(range(1, 6), np.linspace(0, 10, drains), indexing="ij")
    )
    cold = 0.04 * gate * np.tanh(drain)
    settings = [(25.0, length) for length in np.geomspace(2e-7, 1e-3, lengths)]
    settings += [(ambient, 2e-7) for ambient in np.linspace(30, 165, ambients)]
    settings += [(ambient, np.nan) for ambient in np.linspace(25, 85, statics)]
    parts = []
    for ambient, length in settings:
        start, loop = cold * (1 + slope * (ambient - 25)), 1 - rth * drain * cold * slope
        left = 0 if np.isnan(length) else np.exp(-length * loop / tau)
        current = start / loop + (start - start / loop) * left + random.normal(0, 1e-4, len(cold))
        conditions = {"temperature": ambient, "pulse_length": length, "vds_q": 0 * length}
        parts.append(analysis.iv_data({"vgs": gate, "vds": drain, "id": current, **conditions}))
    return analysis.combine(parts)


def cost(function, data):
    """Return the least CPU time of three calls, and the peak memory of one."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function(data)
        times.append(time.process_time() - start)
    tracemalloc.start()
    function(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak])


def main():
    """Print the table."""
    usual, larger = dataset(), (dataset(drains=210), dataset(lengths=120, ambients=80, statics=30))
    functions = {
        "ndu": lambda data: analysis.ndu(data, data),
        "thermal_resistance": analysis.thermal_resistance,
        "time_constants": analysis.time_constants,
        "processes": analysis.processes,
        "correct": lambda data: analysis.correct(data, rth=60, temperature=45, power=0.5),
    }
    rows = []
    for name, function in functions.items():
        base = cost(function, usual)
        ratios = np.concatenate([cost(function, data) / base for data in larger])
        rows.append([f"`{name}`", *(f"{ratio:.1f}" for ratio in ratios)])
    header = ["10x points: time", "memory", "10x families: time", "memory"]
    print_table(["", *header], rows)


if __name__ == "__main__":
    main()
