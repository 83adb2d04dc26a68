"""Reading a million points, against pandas.read_csv on the same numbers; and ten million."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table

from pulsebench.storage import read_iv

DRAINS = 1000


def write(folder, curves):
    """Write one family as the project's CSV, and as MDM in IC-CAP's padded columns."""
    random, drain = np.random.default_rng(0), np.linspace(0, 9.99, DRAINS)
    # Formatting is the slow part, so the curves take turns among a few sets of readings.
    readings = [0.1 * np.tanh(drain) + random.normal(0, 1e-4, DRAINS) for _ in range(20)]
    pairs = [[(f"{v:.6g}", f"{i:.6g}") for v, i in zip(drain, r, strict=True)] for r in readings]
    rows = ["".join(f"@,{v},{i}\n" for v, i in pair) for pair in pairs]
    blocks = ["".join(f"  {v:<15} {i:<15}\n" for v, i in pair) for pair in pairs]
    paths = folder / "family.csv", folder / "family.mdm"
    with paths[0].open("w") as csv, paths[1].open("w") as mdm:
        csv.write("vgs (V),vds (V),id (A)\n")
        mdm.write(
            f"BEGIN_HEADER\n ICCAP_INPUTS\n  vd V D GROUND SMU1 1 LIN 1 0 9.99 {DRAINS} 0.01\n"
            f"  vg V G GROUND SMU2 1 LIN 2 0 {(curves - 1) / 1000} {curves} 0.001\n"
            " ICCAP_OUTPUTS\n  id I D GROUND SMU1 B\nEND_HEADER\n"
        )
        for curve in range(curves):
            gate = f"{curve / 1000:g}"
            csv.write(rows[curve % 20].replace("@", gate))
            mdm.write(f"\nBEGIN_DB\n ICCAP_VAR vg {gate}\n\n #vd id\n{blocks[curve % 20]}END_DB\n")
    return paths


def costs(paths, rounds):
    """Return the least CPU time, in all and outside the kernel, of pandas, CSV and MDM.

    The readers take turns, so that the machine's load affects all alike.
    """
    calls = [(pd.read_csv, paths[0]), *((read_iv, path) for path in paths)]
    times = np.empty((rounds, len(calls), 2))
    for turn, place in np.ndindex(times.shape[:2]):
        function, path = calls[place]
        start = np.array([time.process_time(), os.times().user])
        function(path)
        times[turn, place] = [time.process_time(), os.times().user] - start
    return times.min(axis=0)


def main():
    """Print the table."""
    with tempfile.TemporaryDirectory() as folder:
        paths = write(Path(folder), 1000)
        assert read_iv(paths[0]).equals(read_iv(paths[1]))
        usual = costs(paths, 7)
        larger = costs(write(Path(folder), 10_000), 3)
    rows = [
        [name, *(f"{ratio:.1f}" for ratio in (one[0] / usual[0, 0], *(ten / one)))]
        for name, one, ten in zip(("`pandas.read_csv`", "CSV", "MDM"), usual, larger, strict=True)
    ]
    print_table(["", "1 million points", "10x points: time", "outside the kernel"], rows)


if __name__ == "__main__":
    main()
