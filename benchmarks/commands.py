"""Wall time of whole commands beside the import of xarray, and the demo's peak memory."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil
from common import SHARED, print_table


def run(*words):
    """Return a command's wall time in s, and the peak memory of all its processes in MB."""
    with tempfile.TemporaryDirectory() as folder:
        start, peak = time.perf_counter(), 0
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen([sys.executable, *map(str, words)], cwd=folder, **quiet)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError(f"{words} failed")
        return time.perf_counter() - start, peak / 1e6


def main():
    """Print the table."""
    folder = SHARED / "reference"
    thermal = sorted((folder / "mosfet_two_pole").glob("*.csv"))
    target = ("--rth", 62, "--temperature", 45, "--power", 0.6, "-o", "out.csv")
    edge = ("--from", 0, "--to", -2.5, "--rise", 8e-9, "-o", "out.csv")
    commands = {
        "ndu": sorted(SHARED.glob("measured/ihp-nmos/*idvd*"))[1::2],
        "rth": thermal,
        "tau": thermal,
        "processes": [folder / "hemt_traps" / "pulse_lengths.csv"],
        "correct": [folder / "mosfet" / "static.csv", *target],
        "fit": [SHARED / "measured" / "gan-hemt" / "id_gm_meas_data.csv"],
        "extract": [SHARED / "measured" / "hftools" / "MDIFTest.mdif"],
        "switching": [*folder.glob("mesfet_switching/*.s2p"), *edge],
        "report": thermal,
        "demo": [],
    }
    base = min(run("-c", "import xarray")[0] for _ in range(3))
    rows = []
    for name, words in commands.items():
        seconds, memory = min(run("-m", "pulsebench", name, *words) for _ in range(3))
        rows.append([f"`{name}`", f"{seconds:.1f}", f"{seconds / base:.1f}", f"{memory:.0f}"])
    print_table(["Command", "Seconds", "Against `import xarray`", "Peak MB"], rows)


if __name__ == "__main__":
    main()
