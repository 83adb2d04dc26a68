"""Memory over a long campaign: the measuring process, and the catalog writer beside it.

One RunEngine and one store take run after run from the simulated bench, under device limits. After
each fifth of the campaign the writer is left to catch up, and both processes are weighed. The first
fifth fills caches, so growth is the slope over the rest. Needs the extra ``benchmarks``.
"""

import gc
import sys
import tempfile
import time

import numpy as np
import psutil
from common import print_table

from pulsebench.devices import DeviceLimits
from pulsebench.plans import pulsed_iv, static_iv
from pulsebench.profiles import start_bench

STAGES = 5


def weigh(bench, runs):
    """Return resident MB of both processes, and this one's objects, threads and open files."""
    (writer,) = psutil.Process().children()
    writer = (writer.children() or [writer])[0]  # Windows starts Python through a launcher.
    while len(list(bench.store.path.glob("catalog/ingested/*"))) < runs:
        if writer.status() == psutil.STATUS_ZOMBIE:
            sys.exit("the catalog writer has died")
        time.sleep(0.2)
    gc.collect()
    own = psutil.Process()
    sizes = [process.memory_info().rss / 1e6 for process in (own, writer)]
    files = own.num_fds() if psutil.POSIX else own.num_handles()
    return [*sizes, len(gc.get_objects()), own.num_threads(), files, len(bench.simulation.history)]


def main(runs=1000):
    """Print the table."""
    rows, points = [], 0
    with tempfile.TemporaryDirectory() as folder, start_bench(data=folder) as bench:
        analyzer, device = bench.analyzer, bench.profile.device
        analyzer.limits = DeviceLimits(drain_current=0.9, pulsed_power=30)
        grid = (analyzer, device.gate[:3], device.drain)
        for done in range(1, runs + 1):
            if done % 2:
                plan = pulsed_iv(*grid, quiescent=(0, 0), chuck=bench.chuck)
            else:
                plan = static_iv(*grid, chuck=bench.chuck)
            points += bench.RE(plan).plan_result.sizes["point"]
            if done % (runs // STAGES) == 0:
                rows.append([done, points, *weigh(bench, done)])
    header = ["Runs", "Points", "Measuring, MB", "Writer, MB", "Objects", "Threads", "Open files"]
    shown = [[f"{x:.1f}" if isinstance(x, float) else x for x in row] for row in rows]
    later = np.array(rows[1:])
    slopes = 1000 * np.polyfit(later[:, 0], later[:, 2:], 1)[0]
    growth = ["Growth per 1,000 runs", "", *(f"{slope:z.1f}" for slope in slopes)]
    print_table([*header, "Simulator history"], [*shown, growth])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
