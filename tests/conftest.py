import functools
import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from pulsebench.analysis import combine
from pulsebench.cli import main
from pulsebench.storage import read_iv

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def _absent(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference and measured data that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        _absent("the reference and measured data are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def ngspice():
    """The path of the ngspice program."""
    return shutil.which("ngspice") or _absent("ngspice is not installed")


@pytest.fixture(scope="session")
def reference(shared):
    """Read files of a reference device as one set of IV data; with no names, its true values."""

    @functools.cache
    def read(device, *names):
        folder = shared / "reference" / device
        if not names:
            return json.loads((folder / "truth.json").read_text())
        return combine(read_iv(folder / f"{name}.csv") for name in names)

    return read


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder: its JSON object, its text, or with `fails` its reason."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PULSEBENCH_DATA", raising=False)

    def run(*words, text=False, fails=False):
        try:
            status = main([*map(str, words), *([] if text else ["--json"])])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        if fails:
            assert (out, len(err.splitlines())) == ("", 1)
            return err
        return out if text else json.loads(out)

    return run
