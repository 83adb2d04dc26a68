"""Reading S-parameter files: CPU time against scikit-rf's parsers, and against ten times less."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_table
from skrf.io import Mdif, Touchstone

from pulsebench.analysis.rf.data import s_data
from pulsebench.storage import read_s, write_s

FREQUENCIES = 200


def seconds(work):
    """Return the least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def written(folder, name, biases):
    """Write a set of random S-parameters with the digits that an analyzer gives."""
    s = np.random.default_rng(0).normal(size=(biases, FREQUENCIES, 2, 4)).round(7).view(complex)
    columns = {"vgs": np.linspace(-2, 0, biases), "vds": 3}
    path = Path(folder) / f"{biases}{name}"
    write_s(s_data(np.linspace(1e8, 2e10, FREQUENCIES), s, columns), path)
    return path


def row(folder, label, name, theirs):
    """Time one format."""
    small, large = (written(folder, name, biases) for biases in (30, 300))
    ours = seconds(lambda: read_s(large))
    ratios = ours / seconds(lambda: theirs(large)), ours / seconds(lambda: read_s(small))
    return label, f"{ours:.2f}", *(f"{ratio:.1f}" for ratio in ratios)


def main():
    """Print the table."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            row(folder, "Touchstone", "files", lambda path: list(map(Touchstone, path.iterdir()))),
            row(folder, "MDIF", ".mdif", lambda path: Mdif(str(path))),
        ]
    print_table(
        ["300 biases by 200 frequencies", "CPU s", "over scikit-rf", "over 30 biases"], rows
    )


if __name__ == "__main__":
    main()
