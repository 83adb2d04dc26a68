"""The plans in a real RE Manager with a real Redis, both started here on loopback."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from pulsebench.storage import Store

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


def until(done, log):
    deadline = time.monotonic() + 120
    while not done():
        assert time.monotonic() < deadline, log.read_text()[-3000:]
        time.sleep(0.2)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    def __init__(self, port, folder):
        self.address, self.log = f"tcp://127.0.0.1:{port}", folder / "log"
        self.store = Store(folder / "pulsebench-data")

    def ask(self, method, **params):
        from bluesky_queueserver.manager.comms import zmq_single_request

        reply, error = zmq_single_request(method, params, zmq_server_address=self.address)
        assert reply is not None, error
        return reply

    def submit(self, name, **kwargs):
        item = {"item_type": "plan", "name": name, "kwargs": kwargs}
        return self.ask("queue_item_add", item=item, user="test", user_group="primary")

    def do(self, method):
        reply = self.ask(method)
        assert reply["success"], reply["msg"]
        until(lambda: self.ask("status")["manager_state"] == "idle", self.log)

    def run_queue(self):
        self.ask("history_clear")
        self.do("queue_start")
        self.ask("queue_clear")
        return [item["result"] for item in self.ask("history_get")["items"]]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if not (shutil.which("redis-server") and importlib.util.find_spec("bluesky_queueserver")):
        absent = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        absent("this needs redis-server and the extra 'queueserver'")
    folder = tmp_path_factory.mktemp("queueserver")
    redis, control, info = free_ports(3)
    server = Server(control, folder)
    env = {k: v for k, v in os.environ.items() if not k.startswith(("QSERVER", "PULSEBENCH"))}
    # The example, without the catalog's writer, which costs more than all the plans.
    (folder / "startup.py").write_text(
        "import runpy, pulsebench.storage.store\n"
        "pulsebench.storage.store.CatalogWriter = lambda *_: None\n"
        f"names = runpy.run_path({str(EXAMPLES / 'queueserver_startup.py')!r})\n"
        "globals().update({name: names[name] for name in names if name[0] != '_'})\n"
    )
    manager = [
        Path(sys.executable).with_name("start-re-manager"),
        f"--startup-script={folder / 'startup.py'}",
        f"--user-group-permissions={EXAMPLES / 'queueserver_permissions.yaml'}",
        f"--existing-plans-devices={folder / 'existing.yaml'}",
        f"--redis-addr=127.0.0.1:{redis}",
        f"--zmq-control-addr={server.address}",
        f"--zmq-info-addr=tcp://127.0.0.1:{info}",
    ]
    with ExitStack() as stack:
        log = stack.enter_context(server.log.open("w"))
        for words, port in (
            (["redis-server", "--bind", "127.0.0.1", "--port", str(redis), "--save", ""], redis),
            (manager, control),
        ):
            process = subprocess.Popen(words, cwd=folder, env=env, stdout=log, stderr=log)
            stack.enter_context(process)
            stack.callback(process.terminate)
            until(lambda port=port: listening(port), server.log)
        until(lambda: server.ask("status")["manager_state"] == "idle", server.log)
        server.do("environment_open")
        assert server.ask("status")["worker_environment_exists"], server.log.read_text()[-3000:]
        until(
            lambda: server.ask("plans_allowed", user_group="primary")["plans_allowed"], server.log
        )
        yield server
        server.ask("environment_destroy")
        until(lambda: not server.ask("status")["worker_environment_exists"], server.log)


# One test, so that parallel test processes do not each start a server.
def test_plans_are_listed_checked_and_run(server):
    plans = server.ask("plans_allowed", user_group="primary")["plans_allowed"]
    assert {"static_iv", "characterize", "temperature_sweep", "trap_recovery"} <= set(plans)
    assert "capture_pulse" not in plans  # The profile has no oscilloscope.
    for plan in plans.values():
        for parameter in plan["parameters"]:
            assert {"annotation", "description"} <= set(parameter), (plan["name"], parameter)

    for name, arguments, word in (
        ("pulsed_iv", {}, "quiescent"),
        ("static_iv", {"average": 4}, "average"),
        ("static_iv", {"gate": "five"}, "gate"),
        ("static_iv", {"drain": [0, 13]}, "out of range"),
        ("characterize", {"temperatures": [25, 900]}, "out of range"),
    ):
        reply = server.submit(name, **arguments)
        assert not reply["success"], arguments
        assert word in reply["msg"]

    steps = [{"plan": "static_iv"}, {"plan": "pulsed_iv", "quiescent": [0, 13]}]
    assert server.submit("temperature_sweep", temperatures=[25, 40], steps=steps)["success"]
    (failed,) = server.run_queue()
    assert (failed["exit_status"], server.store.runs()) == ("failed", [])
    assert "13" in failed["msg"]

    steps[1]["quiescent"] = [0, 0]
    assert server.submit("temperature_sweep", temperatures=[25, 40], steps=steps)["success"]
    assert server.submit("characterize", averages=16, md={"lot": "A"})["success"]
    results = server.run_queue()
    assert [r["exit_status"] for r in results] == ["completed"] * 2, json.dumps(results)
    runs = server.store.runs()
    assert [run.uid for run in runs] == [uid for r in results for uid in r["run_uids"]]
    assert [run.start["temperature"] for run in runs[:4]] == [25, 25, 40, 40]
    assert {(r.status, r.start["device"], r.start["lot"]) for r in runs[4:]} == {
        ("success", "practice", "A")
    }
    until(lambda: "K/W" in server.log.read_text(), server.log)
