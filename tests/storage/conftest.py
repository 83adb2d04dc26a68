import multiprocessing
import subprocess
import sys
from textwrap import dedent

import numpy as np
import pytest
from event_model import compose_run

from pulsebench.storage import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "runs", background=False) as store:
        yield store


@pytest.fixture(scope="session")
def make_run():
    """A function that returns the documents of a run: start, descriptor, pages, stop."""

    def make_run(*, curves=2, rows=20, extra=None, uid=None, time=None, **md):
        run = compose_run(
            uid=uid, time=time, metadata={"plan_name": "static_iv", "drive": "vgs", **md}
        )
        documents, stream = [("start", run.start_doc)], None
        for curve in range(curves):
            vds = np.linspace(0, 5, rows)
            data = {
                "vgs": [float(curve)] * rows,
                "vds": vds,
                "id": (np.tanh(vds) * curve / 3).tolist(),
                "pulse_length": [np.nan] * rows,
                "curve": [curve] * rows,
                "status": ["ok"] * rows,
                **(extra or {}),
            }
            if stream is None:
                keys = {key: {"source": "test", "dtype": "number", "shape": []} for key in data}
                stream = run.compose_descriptor("primary", keys)
                documents.append(("descriptor", stream.descriptor_doc))
            stamps = {key: [1.5] * rows for key in data}
            numbers = list(range(curve * rows + 1, (curve + 1) * rows + 1))
            page = stream.compose_event_page(data, stamps, numbers, validate=False)
            documents.append(("event_page", page))
        return [*documents, ("stop", run.compose_stop())]

    return make_run


@pytest.fixture(scope="session")
def record():
    """A function that feeds documents to a store and returns the run's uid."""

    def record(store, documents):
        for name, doc in documents:
            store(name, doc)
        return documents[0][1]["uid"]

    return record


@pytest.fixture(scope="session")
def tiled_process():
    """A function that starts a script in a new process, with these names and without pulsebench.

    Where processes can fork, they share one import of Tiled, which takes seconds.
    """
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    if forks:
        parts = "server.app catalog.adapter config commandline.main adapters.parquet adapters.zarr"
        context.set_forkserver_preload(["databroker", *(f"tiled.{p}" for p in parts.split())])

    def start(script, **names):
        script = f"import gc; gc.freeze(); gc.set_threshold(50_000)\n{dedent(script)}"
        process = context.Process(target=exec, args=(script, names))
        process.start()
        return process

    return start


@pytest.fixture(scope="session")
def catalogued(tmp_path_factory):
    """A store for the tests that only add runs, since each new catalog takes over a second."""
    with Store(tmp_path_factory.mktemp("catalogued"), background=False) as store:
        yield store


@pytest.fixture(scope="session")
def python():
    """A function that starts a script in a new interpreter."""

    def python(script, *arguments):
        command = [sys.executable, "-P", "-c", dedent(script), *map(str, arguments)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen(command, text=True, **pipes)

    return python
