import json
import sys

import pytest

from pulsebench.cli import main
from pulsebench.plans import static_iv
from pulsebench.profiles import load_profile, start_bench

SIMULATED = """
[device]
name = "wafer 7, µ-die"
drain = { start = 0, stop = 10, points = 11 }
limits = { drain = [0, 12], average_power = 1 }
[analyzer]
driver = "simulated"
preset = "ldmos"
shortest_usable_pulse = 1e-6
[store]
path = "runs"
"""
DEVICE = """
[device]
gate_off = -4
limits = { gate = [-5, 1], drain = [0, 12], drain_current = 0.3, average_power = 1 }
"""
OWN = """
from pulsebench.devices import Capabilities, PulsedIVAnalyzer, Range, ThermalChuck

sent = []

class Analyzer(PulsedIVAnalyzer):
    def __init__(self, resource, *, name, drive, gate_off, limits, slot=1):
        wide = Range(-20, 20)
        can = Capabilities(model=f"{resource} slot {slot}", gate_voltage=wide, drain_voltage=wide,
                           max_current=1, pulse_length=wide, separation=wide)
        super().__init__(name=name, capabilities=can, drive=drive, gate_off=gate_off, limits=limits)

    def _set_level(self, *args): sent.append(args)
    _set_output = _set_level

class Silent(ThermalChuck):
    def __init__(self, resource, *, name):
        raise TimeoutError(f"{resource} does not answer")
"""
ANALYZER = '[analyzer]\ndriver = "own_lab:Analyzer"\nresource = "rack"\n'


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "own_lab.py").write_text(OWN)
        (tmp_path / "bench.toml").write_bytes(text.encode(encoding))
        return tmp_path / "bench.toml"

    yield write
    sys.modules.pop("own_lab", None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_from_windows_editors_are_read(write, encoding):
    profile = load_profile(write(SIMULATED.replace("\n", "\r\n"), encoding))
    assert profile.device.name == "wafer 7, µ-die"
    assert profile.device.drain == tuple(range(11))
    assert profile.device.limits.drain == (0, 12)


def test_a_bench_records_the_device_and_keeps_its_limits(write, tmp_path, monkeypatch):
    monkeypatch.setattr("pulsebench.storage.store.CatalogWriter", lambda *_: None)
    with start_bench(write(SIMULATED)) as bench:
        grid = bench.profile.device
        data = bench.RE(static_iv(bench.analyzer, grid.gate, grid.drain)).plan_result
        _, start = next(bench.store.documents(1))
    assert (bench.chuck, bench.store.path) == (None, tmp_path / "runs")
    assert bench.analyzer.shortest_usable_pulse == 1e-6
    assert start["device"] == "wafer 7, µ-die"
    assert start["limits"] == {"drain": [0, 12], "average_power": 1}
    assert 0.85 < (data["id"] * data["vds"]).max() <= 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[analyzer", "not valid TOML"),
        ("", "analyzer: missing"),
        (SIMULATED + "[chuk]", "chuk: unknown key"),
        (SIMULATED.replace("average_power", "power"), "device.limits.power: unknown key"),
        (SIMULATED.replace("power = 1", "power = true"), "limits.average_power is True"),
        (SIMULATED.replace("power = 1", "power = -1"), "device.limits: average_power is -1 W"),
        (SIMULATED.replace("stop = 10", "stop = 20"), "drain has 14, outside its limits"),
        (SIMULATED.replace("points", "n"), "device.drain.points: missing"),
        (SIMULATED.replace('"ldmos"', '"cmos"'), "analyzer.preset is 'cmos'"),
        (SIMULATED.replace("preset", "presett"), "analyzer.presett: unknown key"),
        (ANALYZER, "must state gate_off, limits.gate, limits.drain, limits.drain_current, one of"),
        (DEVICE.replace("-4", "-6") + ANALYZER, "gate_off has -6"),
        (DEVICE + ANALYZER + "slott = 2", "analyzer.slott: unknown key; the options are slot"),
        (DEVICE + ANALYZER + "gate_off = 2", r"analyzer.gate_off: .* \[device\]"),
        (DEVICE + ANALYZER.replace('resource = "rack"', ""), "analyzer: missing .*'resource'"),
        (DEVICE + ANALYZER.replace(":Analyzer", ":Silent"), "not a PulsedIVAnalyzer"),
        (DEVICE + ANALYZER.replace("own_lab", "no_lab"), "analyzer.driver: cannot load"),
        (DEVICE + ANALYZER + '[chuck]\ndriver = "hotplate"', "chuck.driver: 'hotplate' is not"),
        (DEVICE + ANALYZER + '[chuck]\ndriver = "simulated"', "all simulated or all real"),
    ],
)
def test_a_bad_profile_is_refused_by_file_and_key(write, tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"bench\.toml: .*{message}") as refusal:
        start_bench(write(text), data=tmp_path / "data")
    assert "\n" not in str(refusal.value)
    assert not (tmp_path / "data").exists()


def test_check_goes_past_a_silent_instrument_and_changes_no_output(write, capsys):
    chuck = '[chuck]\ndriver = "own_lab:Silent"\nresource = "cellar"\n'
    assert main(["check", str(write(DEVICE + ANALYZER + "slot = 3"))]) == 0
    assert "rack slot 3  outputs: off" in capsys.readouterr().out
    assert main(["check", str(write(DEVICE + chuck + ANALYZER)), "--json"]) == 1
    out, err = capsys.readouterr()
    assert [row["error"] for row in json.loads(out)["instruments"]] == [
        None,
        "cellar does not answer",
    ]
    assert err == "pulsebench check: not ready: chuck\n"
    assert sys.modules["own_lab"].sent == []


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SIMULATED, "utf-32"),
        (SIMULATED.replace("\n", "\r"), "utf-8"),
        (SIMULATED.replace("wafer 7", " wafer\xa07"), "utf-8"),
    ],
)
def test_other_spellings_give_the_same_profile(write, text, encoding):
    clean = load_profile(write(SIMULATED))
    assert load_profile(write(text, encoding)) == clean


def test_a_name_has_one_form_of_its_accents(write):
    assert load_profile(write(SIMULATED.replace("µ", "e\u0308"))).device.name == "wafer 7, ë-die"


@pytest.mark.parametrize(
    ("text", "encoding", "reason"),
    [
        (SIMULATED.replace('"runs"', r'"D:\temp\runs"'), "utf-8", "store.path.*single quotes"),
        (SIMULATED.replace('"runs"', r'"D:\data"'), "utf-8", "line 11.*single quotes"),
        (SIMULATED.replace("path = ", "path =\xa0"), "utf-8", "line 11.*no-break space"),
        (SIMULATED, "cp1252", "line 3.*UTF-8"),
        ("a = " + "[" * 5000, "utf-8", "nested"),
    ],
    ids=["escapes", "backslash", "invisible", "code page", "nesting"],
)
def test_what_would_be_misread_is_named(write, text, encoding, reason):
    with pytest.raises(ValueError, match=reason):
        load_profile(write(text, encoding))
