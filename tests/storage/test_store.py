import errno
import json
import os

import numpy as np
import pytest
import xarray as xr
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.plans import count, scan
from ophyd.sim import det, motor

from pulsebench.analysis import IVRecorder
from pulsebench.storage import Store


@pytest.fixture
def engine(store):
    engine = RunEngine(scan_id_source=store.next_scan_id, context_managers=[])
    engine.subscribe(store)
    return engine


def test_reading_creates_nothing_and_imports_no_server(tmp_path, python):
    script = """
        import sys
        from pulsebench.storage import Store
        with Store(sys.argv[1]) as store:
            print(store.runs(), {"tiled", "bluesky", "databroker"} & set(sys.modules))
    """
    assert python(script, tmp_path / "none").communicate() == ("[] set()\n", "")
    with pytest.raises(FileNotFoundError, match="no store at"):
        Store(tmp_path / "none").catalog()
    assert not list(tmp_path.iterdir())


def test_stock_plans_replay_as_they_ran(store, engine):
    live, replayed = [], []
    engine.subscribe(lambda *pair: live.append(pair))
    engine(bpp.baseline_wrapper(scan([det], motor, -1, 1, 3), [motor]))
    engine(count([det], 2))
    store.replay([1, 2], lambda *pair: replayed.append(pair))
    assert replayed == live
    rows = [(run.scan_id, run.plan_name, run.status, run.points) for run in store.runs()]
    assert rows == [(1, "scan", "success", 3), (2, "count", "success", 2)]


def test_interleaved_runs_load_as_the_live_callback_saw_them(store, make_run):
    live = IVRecorder()
    for pair in zip(make_run(scan_id=1), make_run(scan_id=2, temperature=80.0), strict=True):
        for name, doc in pair:
            store(name, doc)
            live(name, doc)
    assert live.data.sizes["point"] == 80
    xr.testing.assert_identical(store.load(1, "2"), live.data)


def test_find(store, make_run, record):
    for uid, scan_id in [("7abc", 1), ("7abcd", 2), ("123456ff", 2), ("e", 30)]:
        record(store, make_run(curves=0, uid=uid, scan_id=scan_id, time=len(store.runs())))
    keys = [1, "1", np.int64(30), -1, "-4", "7abc", "123456", store.runs()[1]]
    found = ["7abc", "7abc", "e", "e", "7abc", "7abc", "123456ff", "7abcd"]
    assert [store.find(key).uid for key in keys] == found
    for key in ["7", 0, -5, "f", 123456]:
        with pytest.raises(ValueError, match="no run matches"):
            store.find(key)
    for key in [2, "7a"]:
        with pytest.raises(ValueError, match="matches 2 runs"):
            store.find(key)
    for key in ["", 1.0, None]:
        with pytest.raises(ValueError, match="uid prefix or a scan id"):
            store.find(key)


def test_documents_that_would_spoil_the_store_are_refused(store, make_run, record):
    documents = make_run()
    record(store, documents)
    with pytest.raises(ValueError, match="already in"):
        store(*documents[0])
    with pytest.raises(ValueError, match="no run open"):
        store(*documents[2])
    with pytest.raises(ValueError, match="uid must be"):
        store("start", {"uid": "a/b", "time": 0})
    assert len(list(store.documents(-1))) == len(documents)


def test_scan_ids_survive_the_loss_of_their_counter(store, make_run, record):
    record(store, make_run(scan_id=41))
    assert store.next_scan_id({}) == 42
    (store.path / "scan_id").write_bytes(b"\0")
    record(store, make_run(scan_id=50))
    assert store.next_scan_id({}) == 51


def test_two_processes_write_and_read_at_once(store, python):
    script = """
        import sys
        from pulsebench.storage import Store
        store = Store(sys.argv[1], background=False)
        print(flush=True)
        input()
        for _ in range(25):
            number = store.next_scan_id({})
            store("start", {"uid": f"u{number}", "time": number, "scan_id": number})
            assert {run.status for run in store.runs()} <= {"running", "success"}
            store("stop", {"run_start": f"u{number}", "exit_status": "success"})
    """
    children = [python(script, store.path) for _ in range(2)]
    for child in children:
        child.stdout.readline()
    for child in children:
        print(file=child.stdin, flush=True)
    assert [child.communicate()[1] for child in children] == ["", ""]
    assert [run.scan_id for run in store.runs()] == list(range(1, 51))


def test_a_file_in_place_of_the_folder_stops_the_plan_at_once(store, engine):
    store.path.write_text("")
    for action in (store.check_writable, store.next_scan_id, lambda: engine(count([det]))):
        with pytest.raises(OSError, match=r"cannot write to .*runs: \w+"):
            action()
    with pytest.raises(OSError, match="cannot write to"):
        store("start", {"uid": "a", "time": 0})


def test_a_disk_error_fails_the_run_but_not_its_clean_up(store, engine, monkeypatch):
    cleaned = []

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def measure():
        monkeypatch.setattr(os, "fsync", full)
        yield from bps.trigger_and_read([det])

    def clean_up():
        yield from bps.trigger_and_read([motor], name="after")
        cleaned.append(True)

    with pytest.raises(OSError, match="No space left") as caught:
        engine(bpp.run_wrapper(bpp.finalize_wrapper(measure(), clean_up())))
    assert cleaned
    assert caught.value.errno == errno.ENOSPC
    with pytest.raises(OSError, match="No space left"):
        engine(count([det]))
    monkeypatch.undo()
    store.check_writable()
    (run,) = store.runs()
    assert run.status == "fail"
    assert "No space left" in run.reason


@pytest.mark.parametrize("remedy", ["room", "rescue", "none"])
def test_what_a_full_disk_refuses_is_not_lost(store, tmp_path, python, remedy):
    pytest.importorskip("resource")
    script = """
        import resource, sys
        from pulsebench.storage import Store
        store = Store(sys.argv[1], background=False)
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        store("start", {"uid": "a", "time": 0})
        store("descriptor", {"uid": "d", "run_start": "a", "name": "primary"})
        try:
            for n in range(1, 99):
                store("event", {"descriptor": "d", "seq_num": n, "data": {"id": n / 7}})
        except OSError as error:
            print(n, error)
        store("stop", {"run_start": "a", "exit_status": "fail"})
        if sys.argv[2] != "none":
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        if sys.argv[2] == "rescue":
            store.rescue(sys.argv[3])
    """
    out, err = python(script, store.path, remedy, tmp_path / "other").communicate()
    sent = int(out.split()[0])
    assert f"{store.path / 'journal' / 'a.jsonl'}: File too large" in out
    holder = Store(tmp_path / "other") if remedy == "rescue" else store
    documents = [doc for _, doc in holder.documents("a")]
    if remedy == "none":
        documents += [json.loads(line)["doc"] for line in err.splitlines() if line[:1] == "{"]
    readings = [doc["data"]["id"] for doc in documents if "data" in doc]
    assert readings == [n / 7 for n in range(1, sent + 1)]
    assert holder.find("a").status == ("incomplete" if remedy == "none" else "fail")
