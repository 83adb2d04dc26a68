"""Time from ``pulsebench shell`` to its prompt, beside the libraries that any such shell needs."""

import subprocess
import sys
import tempfile
import time

from common import print_table

_LIBRARIES = "import bluesky.run_engine, ophyd, xarray, IPython; IPython.start_ipython([])"


def to_prompt(*words):
    """Return the wall and CPU seconds until IPython runs a first line."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, *words], cwd=folder, **pipes) as process:
            process.stdin.write("import time; print('ready', time.process_time(), flush=True)\n")
            process.stdin.flush()
            line = next(line for line in process.stdout if "ready " in line)
            wall = time.perf_counter() - start
            process.communicate("exit\n")
        return wall, float(line.split()[-1])


def main():
    """Print the table: the best of five, taken in turns."""
    cases = {
        "IPython with bluesky, ophyd and xarray": ("-c", _LIBRARIES),
        "`pulsebench shell`": ("-m", "pulsebench", "shell"),
    }
    rounds = [[to_prompt(*words) for words in cases.values()] for _ in range(5)]
    best = [[*map(min, zip(*times, strict=True))] for times in zip(*rounds, strict=True)]
    rows = [
        [name, f"{wall:.1f}", f"{cpu:.1f}", f"{cpu / best[0][1]:.2f}"]
        for name, (wall, cpu) in zip(cases, best, strict=True)
    ]
    print_table(["To the prompt", "Seconds", "CPU seconds", "CPU ratio"], rows)


if __name__ == "__main__":
    main()
