"""Replaying a capture or a trap run gives what was found live."""

from dataclasses import replace

import pytest

from pulsebench.analysis import LiveAnalysis, compare, transient_time_constants
from pulsebench.devices.sim import PRESETS, SimulatedBench, Trap
from pulsebench.plans import capture_pulse, lag_sweep, trap_recovery
from pulsebench.storage import Store


@pytest.fixture
def store(engine, tmp_path):
    with Store(tmp_path / "pulsebench-data", background=False) as store:
        engine.subscribe(store)
        yield store


def gan(size):
    trap = Trap(4e-4, size, midpoint=22, width=1, capture_tau=1e-5, activation=0.45)
    device = replace(PRESETS["gan"].transistor, stages=((18.0, 1e-5),), traps=(trap,))
    return SimulatedBench(device, model="D265", gate_off=-6)


def test_capture(engine, bench, store, cli):
    live = LiveAnalysis(transient_time_constants, waveform=True, rth=75.7)
    options = {"quiescent": (0, 0), "pulse_length": 1e-3, "averages": 64}
    engine(capture_pulse(bench.analyzer, bench.scope, (7, 10), **options), live)
    answer = cli("replay", -1, "--rth", 75.7)
    assert (answer["tau"], answer["cth"]) == (live.result.tau, live.result.cth)
    assert answer["by_run"][0]["shape"]["drain"] == cli("waveform", "plan=capture*")["drain"]


def test_traps(engine, store, cli):
    drain, lags = [0.25 * step for step in range(41)], []
    for bench in gan(0.1), gan(0.25):
        plan = lag_sweep(bench.analyzer, [0], drain, stress_drain=[30], chuck=bench.chuck)
        lags.append(engine(plan).plan_result)
    assert cli("replay", -1)["by_run"][0]["lag"] == lags[1].as_dict()
    knees = [n for n in compare(store.load(-2), store.load(-1)).numbers if "knee" in n.name]
    assert [(n.name[:4], n.significant) for n in knees] == [("gate", False), ("drai", True)]
    assert knees[1].difference == pytest.approx(-0.15, abs=0.03)

    options = {"quiescent": (-6, 30), "temperatures": [25, 95], "prefactor": 0, "rth": 18}
    live = engine(trap_recovery(bench.analyzer, bench.chuck, [0], [1, 2, 3], **options)).plan_result
    answer = cli("replay", "temperature=95")
    assert answer["by_run"][0]["activation"] == live.as_dict()
    assert answer["tau"] is None
    cli("convert", -1, "-o", "recovery.csv")
    assert "would pass for heat" in cli("tau", "recovery.csv", fails=True)
    assert cli("traps", "recovery.csv", "--rth", 18)["activation"]["traps"]
