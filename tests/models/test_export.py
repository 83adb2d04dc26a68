"""Exported files, run by ngspice and compiled by OpenVAF."""

import hashlib
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulsebench import __version__
from pulsebench.analysis import CompactModel, ThermalNetwork, table_model
from pulsebench.analysis.models.laws import LAWS, defaults_of
from pulsebench.storage import export_model
from pulsebench.storage.netlists.circuit import Circuit
from pulsebench.storage.netlists.terms import evaluate
from pulsebench.storage.netlists.tracing import named

NETWORK = ThermalNetwork([(15.0, 5e-6), (35.0, 2e-4)])
HEAT = {"tci": -3e-3, "tcv": -1.5e-3}
VALUES = {
    "angelov": {"ipk": 0.1, "dvpks": 0.2, "p2": 0.1, "p3": 0.15, "alphas": 0.4, "lam": 0.01},
    "tom1": {"q": 1.6, "gamma": 0.03, "delta": 0.2},
    "statz": {"beta": 0.08, "lam": 0.02},
}
GATES, DRAINS = np.array([-2.5, -1.5, -0.7, 0.0]), np.array([-2.0, -0.3, 0.0, 0.4, 1.5, 5.0, 10.0])


def own(vgs, vds, K=0.02, k=1.3, temp=-2.0, lambda_=0.01, gamma=0.004, gate=3.0, λ=0.03):  # noqa: N803
    """A law with names and operations that mean something else to a simulator."""
    x = λ * np.log1p(np.exp((vgs - temp) / λ))
    root = np.where(vgs > temp, np.sqrt(np.abs(vgs - temp)), 0.0)
    shape = 1 + gamma * (vgs**3 + (vgs - 1) ** gate / 4) + np.log10(1 + vds) / 5 + 1 / 2
    return K * (x**k + root) * shape * -np.expm1(-vds * 2) * (1 + lambda_ * vds)


def compact(law, network=NETWORK, **more):
    function = LAWS.get(law, law)
    values = defaults_of(function) | VALUES.get(law, {}) | HEAT | more
    return CompactModel(function.__name__, function, values, network)


MODELS = {
    **{name: compact(name) for name in LAWS},
    "own": compact(own),
    "access": compact("angelov", rs=1.5, rd=3.0),
    "p-type": replace(compact("statz", rs=2.0), polarity=-1),
}


def difference(a, b):
    return np.abs(a - b).sum() / (np.abs(a) + np.abs(b)).sum() * 2


@pytest.fixture
def curves(spice, tmp_path):
    """Currents and channel temperatures from ngspice, with a device for each point of a grid."""

    def run(model, gates, drains, ambient=25, pulse=None, options="", **export):
        export_model(model, tmp_path / "dut.lib", **export)
        source = "I{0} 0 g{0}" if getattr(model, "drive", "vgs") == "ib" else "Vg{0} g{0} 0"
        lines = [".include dut.lib", f".temp {ambient}"]
        points = [(gate, drain) for gate in gates for drain in drains]
        for n, levels in enumerate(points):
            if pulse:
                length, rest = pulse
                levels = [
                    f"PWL(0 {a} {length / 1e4} {b})" for a, b in zip(rest, levels, strict=True)
                ]
            lines += [f"X{n} d{n} g{n} 0 dut {options}", f"{source.format(n)} {levels[0]}"]
            lines += [f"Vd{n} d{n} 0 {levels[1]}"]
        found = spice(*lines, f".tran {pulse[0] / 50} {pulse[0]}" if pulse else ".op")
        ends = [(-found[f"i(vd{n})"][-1], found[f"v(x{n}.tch)"][-1]) for n in range(len(points))]
        return np.transpose(ends)

    return run


@pytest.mark.parametrize(("name", "ambient"), list(zip(MODELS, [-40, 110] * 3, strict=True)))
def test_ngspice_gives_our_static_curves(curves, name, ambient):
    model = MODELS[name]
    levels = GATES * model.polarity, DRAINS * model.polarity
    current, channel = curves(model, *levels, ambient)
    ours = model.static(*levels, ambient=ambient)
    assert difference(current, ours["id"].values) < 0.0005
    assert channel == pytest.approx(ours["channel_temperature"].values, abs=0.2)
    assert difference(current, replace(model, network=None).static(*levels)["id"].values) > 0.03


@pytest.mark.parametrize(
    ("name", "length", "form"),
    list(zip(MODELS, [2e-5, 1e-6, 1e-4] * 2, ["foster", "cauer"] * 3, strict=True)),
)
def test_ngspice_gives_our_pulsed_curves(curves, name, length, form):
    model = MODELS[name]
    levels = GATES[1::2] * model.polarity, DRAINS[::2] * model.polarity
    rest = (-1.0 * model.polarity, 4.0 * model.polarity)
    current, _ = curves(model, *levels, 60, (length, rest), form=form)
    ours = model.pulsed(*levels, pulse_length=length, quiescent=rest, ambient=60)
    assert difference(current, ours["id"].values) < 0.0005
    assert difference(current, model.static(*levels, ambient=60)["id"].values) > 0.005


def test_an_instance_can_change_the_parameters(curves):
    current, _ = curves(MODELS["statz"], GATES, DRAINS, options="vto=-1.5 rth2=5")
    changed = compact("statz", ThermalNetwork([(15, 1), (5, 1)]), vto=-1.5)
    assert difference(current, changed.static(GATES, DRAINS)["id"].values) < 0.0005


def test_two_exports_in_one_deck_keep_to_themselves(spice, tmp_path):
    lines, names = [".temp 25", ".param beta=9 k8=1", "Vg g 0 -0.5"], ("own", "tom1")
    for name in names:
        export_model(MODELS[name], tmp_path / f"{name}.lib")
        lines += [f".include {name}.lib", f"X{name} d{name} g 0 {name}", f"V{name} d{name} 0 5"]
    found = spice(*lines, ".op")
    for name in names:
        ours = MODELS[name].static(-0.5, 5)["id"].values
        assert -found[f"i(v{name})"] == pytest.approx(ours, rel=1e-3)


def test_numbers_keep_their_digits(curves):
    def law(vgs, vds, a=math.pi):
        return vds * (a + math.e)

    model = CompactModel("law", law, defaults_of(law))
    current, _ = curves(model, [0], [1], options="rleak=1e30")
    assert current[0] == pytest.approx(math.pi + math.e, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "model",
    [replace(compact("tom1", None), rth=50.0), compact("angelov", None, tci_rth=-0.1)],
    ids=["rth", "tci_rth"],
)
def test_no_time_constant_means_no_capacitance(curves, tmp_path, model):
    current, _ = curves(model, GATES, DRAINS)
    assert difference(current, model.static(GATES, DRAINS)["id"].values) < 0.0005
    text = (tmp_path / "dut.lib").read_text()
    assert "Warning: no thermal time constant" in text
    assert not re.search("(?m)^C", text)
    export_model(model, tmp_path / "dut.va")
    assert "ddt" not in (tmp_path / "dut.va").read_text()


@pytest.mark.parametrize("form", ["foster", "cauer"])
def test_a_network_alone_has_the_step_response_of_the_closed_form(spice, tmp_path, form):
    stages = [(2.0, 1e-6), (7.0, 4e-5), (11.0, 1e-3)]
    name = export_model(ThermalNetwork(stages), tmp_path / "z.sub", form=form)
    feed = ["I1 0 j PWL(0 0 1p 2)", "Va a 0 40"]
    found = spice(".include z.sub", f"X1 j a {name}", *feed, ".options trtol=0.02", ".tran 2u 4m")
    time, rise = found["time"], found["v(j)"] - 40
    closed = sum(2 * r * (1 - np.exp(-time / tau)) for r, tau in stages)
    assert rise[time > 1e-7] == pytest.approx(closed[time > 1e-7], rel=2e-3)
    assert ("cth3=" in (tmp_path / "z.sub").read_text()) == (form == "cauer")


@pytest.mark.parametrize("name", MODELS)
def test_it_converges_in_a_hard_switched_stage(spice, tmp_path, name):
    model, sign = MODELS[name], MODELS[name].polarity
    export_model(model, tmp_path / "dut.lib")
    stage = [".include dut.lib", ".temp 25", "X1 d g 0 dut", f"Vs s 0 {28 * sign}", "RL s d 150"]
    found = spice(*stage, f"Vg g 0 {-0.5 * sign}", ".op")
    drain = found["v(d)"][0]
    expected = model.static(-0.5 * sign, drain)["id"].item()
    assert (28 * sign - drain) / 150 == pytest.approx(expected, rel=2e-3)

    found = spice(
        *stage, f"Vg g 0 PULSE({-6 * sign} 0 1u 1n 1n 4u 10u)", "Cd d 0 2p", ".tran 200n 7u"
    )
    time, first = np.unique(found["time"], return_index=True)
    wave = model.transient(time, found["v(g)"][first], found["v(d)"][first])
    assert found["v(x1.tch)"][first] == pytest.approx(wave["channel_temperature"].values, abs=0.1)
    assert np.ptp(found["v(d)"]) > 10


@pytest.mark.parametrize("name", ["angelov", "tom1", "statz", "own"])
@pytest.mark.parametrize("drain", [0.0, 6.0])
def test_ac_has_the_output_admittance_of_a_self_heated_device(spice, tmp_path, name, drain):
    model = MODELS[name]
    export_model(model, tmp_path / "dut.lib")
    bias = ["Vg g 0 -0.5", f"Vd d 0 {drain} AC 1", ".temp 25", ".options reltol=1e-6"]
    found = spice(".include dut.lib", "X1 d g 0 dut", *bias, ".ac dec 1 1 1e7")
    rest = model.static(-0.5, drain)
    current, channel, h = rest["id"].item(), rest["channel_temperature"].item(), 1e-6
    gds = (model.current(-0.5, drain + h, channel) - current) / h
    slope = (model.current(-0.5, drain, channel + h) - current) / h
    loop = slope * NETWORK.impedance(found["frequency"])
    assert -found["i(vd)"] == pytest.approx((gds + loop * current) / (1 - loop * drain), rel=1e-3)


def test_an_exponential_follows_its_tangent_far_out(curves, tmp_path):
    def law(vgs, vds, a=1e-6):
        return a * np.exp(vgs) * np.tanh(vds)

    current, _ = curves(CompactModel("law", law, {"a": 1e-6}), [8, 1000], [20])
    x0 = float(re.search(r"xmax1=(\S+)", (tmp_path / "dut.lib").read_text())[1])
    assert current == pytest.approx(1e-6 * np.array([np.exp(8), np.exp(x0) * (1001 - x0)]))


def test_shared_terms_do_not_multiply(curves, tmp_path):
    def law(vgs, vds, a=0.1):
        x = np.tanh(vgs)
        for _ in range(40):
            x = 0.6 * x + 0.3 * np.tanh(x) + 0.1
        return a * x * np.tanh(vds)

    model = CompactModel("law", law, {"a": 0.1})
    current, _ = curves(model, [-1], [2])
    assert current[0] == pytest.approx(model.current(-1, 2, 25), rel=1e-3)
    assert (tmp_path / "dut.lib").stat().st_size < 10_000


OPERATIONS = [
    lambda x, y: x**y + x**-3 + 2.0**y + np.square(x) - np.cbrt(y) + np.exp2(x),
    lambda x, y: x**11 / 1e4 + (-x) ** 2 - x / (y * 3) - (x - (y - x)) + np.reciprocal(y),
    lambda x, y: np.where((x > 0) & ~(y >= 1) | (x == y), np.sinh(x), np.cosh(y)) * (x != 2),
    lambda x, y: np.where(x > 0, np.log(x) + np.log2(x), np.hypot(x, y)) + np.arctanh(x / 4),
    lambda x, y: np.clip(x, -1, y) + np.sign(y) * np.heaviside(x, 0.5) + np.logaddexp(x, y),
    lambda x, y: np.tan(x / 3) + np.arctan(y) + np.arcsinh(x) + np.fmin(x, y) + np.ones_like(x),
]


@pytest.mark.parametrize("function", OPERATIONS)
def test_each_operation_means_in_ngspice_and_veriloga_what_it_does_in_numpy(
    curves, module, function
):
    def law(vgs, vds, a=1.0):
        return a * function(vgs, vds - 3)

    gates, drains = np.array([-2.5, -1, 0.5, 2]), np.array([1, 2.0, 4, 5, 6])
    model = CompactModel("law", law, {"a": 1.0})
    with np.errstate(all="ignore"):
        expected = model.current(gates[:, None], drains, 25).ravel()
    assert curves(model, gates, drains)[0] == pytest.approx(expected, rel=1e-6, abs=1e-10)
    run = module(model)
    found = [run(gate=g, drain=d)[0]["drain"] for g in gates for d in drains]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-10)


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from(OPERATIONS))
def test_a_trace_equals_numpy_wherever_that_is_finite(x, y, function):
    a, b = named("parameter", "a"), named("parameter", "b")
    root = function(a, b).term
    with np.errstate(all="ignore"):
        expected = function(np.float64(x), np.float64(y))
    if np.isfinite(expected):
        assert evaluate(root, {a.term: x, b.term: y})[root] == pytest.approx(expected, abs=1e-9)


def aliased(vgs, vds, a=1.0):
    x = y = vgs * a
    x += 1
    return y * vds


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        (lambda vgs, vds, a=1: a * vds if vgs > 0 else 0, "branches on a value.*np.where"),
        (lambda vgs, vds, a=1: math.tanh(a) * vds, "needs a plain number"),
        (lambda vgs, vds, a=1: np.asarray(vgs) * a, "makes an array"),
        (lambda vgs, vds, a=1: np.interp(vgs, [0, 1], [0, 1]), "calls interp"),
        (lambda vgs, vds, a=1: vds / np.max(vds), "calls max"),
        (lambda vgs, vds, a=1: vds * np.ones(3), "one real number"),
        (lambda vgs, vds, a=1: vds[vgs > 0], "TypeError"),
        (aliased, "gives another current"),
    ],
)
def test_what_cannot_be_traced_is_refused_and_the_old_file_kept(tmp_path, law, reason):
    (path := tmp_path / "dut.lib").write_text("old")
    with pytest.raises(ValueError, match=f"cannot export mine: .*{reason}"):
        export_model(CompactModel("mine", law, {"a": 1.0}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["", "2n7000", "a b", "a\n.control", "Module", "temp", "Q", "é"])
def test_a_bad_name_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="name"):
        export_model(NETWORK, tmp_path / "z.va", name=name)


@pytest.mark.parametrize(("stem", "name"), [("a-7", "a_7"), ("2n7", "dut_2n7"), ("max", "dut_max")])
def test_the_default_name_follows_the_file(tmp_path, stem, name):
    assert export_model(NETWORK, tmp_path / f"{stem}.cir") == name


@given(st.text())
def test_any_text_stays_in_its_comment(text):
    for line in Circuit("dut", notes=[text], warnings=[text]).header("*"):
        assert re.fullmatch(r"\* [ -~]+", line)
        assert not set(line) & set("\\`")


def test_a_note_changes_nothing_in_either_language(curves, module):
    text = "{a' \"\n.end\r*#quit\n`define X */ \u2028Rx drain source 1 $ ; \\\\"
    model = replace(MODELS["statz"], name=text, network=None)
    expected = model.current(0, 5, 25)
    assert curves(model, [0], [5], source=text)[0, 0] == pytest.approx(expected)
    assert module(model, source=text)(gate=0, drain=5)[0]["drain"] == pytest.approx(expected)


@pytest.fixture
def module(openvaf, tmp_path):
    """Compile an export. Given potentials, it returns the flows out of the nodes, and G and C."""

    def build(item, **options):
        export_model(item, tmp_path / "dut.va", **options)
        (compiled,) = openvaf.compile_va(str(tmp_path / "dut.va"))
        nodes = [node["name"] for node in compiled.get_dae_system()["nodes"]]

        def run(celsius=25.0, **potentials):
            values = compiled.get_param_defaults() | {"$temperature": celsius + 273.15}
            for name, kind in zip(compiled.param_names, compiled.param_kinds, strict=True):
                if kind == "voltage":
                    start, _, end = name[2:-1].partition(",")
                    values[name] = potentials.get(start, 0.0) - potentials.get(end, 0.0)
                elif kind == "current":
                    values[name] = potentials.get("flow", 0.0)
            flows, entries = compiled.run_init_eval(values | {"mfactor": 1.0})
            matrices = np.zeros((2, len(nodes), len(nodes)))
            for row, column, *entry in entries:
                matrices[:, row, column] += entry
            return dict(zip(nodes, np.array(flows)[:, 0], strict=True)), *matrices

        run.nodes = nodes
        return run

    return build


def settled(run, celsius, **pins):
    """Solve a compiled module's inner nodes by Newton's method, from zero."""
    inner = np.zeros(len(run.nodes) - 3)
    for _ in range(20):
        flows, conductance, _ = run(celsius, **pins, **dict(zip(run.nodes[3:], inner, strict=True)))
        step = np.linalg.solve(conductance[3:, 3:], list(flows.values())[3:])
        inner -= step
        if np.abs(step).max() < 1e-9:
            return flows[run.nodes[0]]
    raise AssertionError("no convergence")


@pytest.mark.parametrize("name", MODELS)
def test_compiled_veriloga_gives_our_static_curves(module, name):
    model = MODELS[name]
    gates, drains, run = GATES * model.polarity, DRAINS * model.polarity, module(model)
    found = [settled(run, 85.0, gate=gate, drain=drain) for gate in gates for drain in drains]
    assert difference(np.array(found), model.static(gates, drains, ambient=85)["id"].values) < 1e-7


@pytest.mark.parametrize("form", ["foster", "cauer"])
@pytest.mark.parametrize("item", [NETWORK, MODELS["tom1"]], ids=["alone", "in a model"])
def test_compiled_veriloga_has_the_thermal_impedance(module, item, form):
    run = module(item, form=form)
    _, conductance, capacitance = run()
    kept = [run.nodes.index(node) for node in ("channel" if item is NETWORK else "rise", "t1")]
    for frequency in (0, 1e3, 1e5):
        admittance = (conductance + 2j * np.pi * frequency * capacitance)[np.ix_(kept, kept)]
        assert np.linalg.inv(admittance)[0, 0] == pytest.approx(NETWORK.impedance(frequency))


@pytest.mark.parametrize(
    ("good", "bad"), [("tanh(", "tanhh("), ("real ipk", "real ipq"), ("Temp(rise)", "V(rise)")]
)
def test_the_compiler_refuses_a_broken_file(openvaf, tmp_path, good, bad):
    export_model(MODELS["angelov"], path := tmp_path / "dut.va")
    path.write_text(path.read_text().replace(good, bad))
    with pytest.raises(ValueError, match="Compilation failed"):
        openvaf.compile_va(str(path))


@pytest.fixture(scope="module", params=["mosfet_two_pole", "hbt"])
def table(request, reference):
    stages = [(25.0, 1e-5), (35.0, 3e-4)] if request.param != "hbt" else [(240.0, 3e-5)]
    data = reference(request.param, "pulsed_cold")
    # Every fifth drain voltage keeps the files small.
    levels = data["vce" if request.param == "hbt" else "vds"].values
    kept = np.isin(levels, np.unique(levels)[::5])
    return table_model(data.isel(point=kept), network=stages)


def current_of(data):
    return data["ic" if "ic" in data else "id"].values


def test_ngspice_runs_a_table_through_a_load_and_beyond_its_edges(table, spice, tmp_path):
    export_model(table, tmp_path / "dut.lib")
    (low, high), top = table.gates[[0, -1]], table.drains[-1]
    load = top / table.current(high, top, 25)
    gate = "Ig 0 g" if table.drive == "ib" else "Vg g 0"
    stage = [".include dut.lib", ".temp 50", "X1 d g 0 dut", "Vs s 0 0", f"RL s d {load / 4}"]
    gates = np.linspace(1.5 * low - 0.5 * high, 1.1 * high, 7)
    sweep = f"{gate[:2]} {gates[0]} {gates[-1] * 1.001} {gates[1] - gates[0]}"
    found = spice(*stage, f"{gate} 0", f".dc Vs {-top / 50} {1.3 * top} {top / 9} {sweep}")
    drains, currents = found["v(d)"].reshape(7, -1), -found["i(vs)"].reshape(7, -1)
    ours = [current_of(table.static(g, d, ambient=50)) for g, d in zip(gates, drains, strict=True)]
    assert difference(currents, np.array(ours)) < 0.001

    stage[3] = f"Vs s 0 {top}"
    found = spice(*stage, f"{gate} PULSE({gates[0]} {high} 1u 1n 1n 30u 1)", ".tran 1u 40u")
    time = found["time"]
    level = np.interp(
        time,
        [1e-6, 1.001e-6, 31.001e-6, 31.002e-6],
        gates[0] + np.array([0, 1, 1, 0]) * (high - gates[0]),
    )
    ours = table.transient(time, level, found["v(d)"], ambient=50)
    assert difference(-found["i(vs)"], current_of(ours)) < 0.001
    assert np.ptp(found["v(x1.tch)"]) > 10


def test_compiled_veriloga_gives_a_table_s_current(table, module):
    run, (low, high) = module(table), table.gates[[0, -1]]
    points = np.random.default_rng(0).uniform(
        (1.5 * low - 0.5 * high, 0, -100), (1.2 * high, 1.2 * table.drains[-1], 450), (25, 3)
    )
    if table.drive == "ib":
        found = [run(t, flow=g, collector=d)[0]["collector"] for g, d, t in points]
    else:
        found = [run(t, gate=g, drain=d)[0]["drain"] for g, d, t in points]
    assert difference(np.array(found), table.current(*points.T)) < 0.001


def test_the_command_exports_a_fit_that_ngspice_runs_like_the_measurement(
    cli, shared, spice, reference
):
    source = shared / "reference" / "mosfet" / "static.csv"
    answer = cli("export", source, "--model", "statz", "--stage", 60, 1e-4, "-o", "fet.sub")
    assert (answer["model"], answer["format"], answer["name"]) == ("statz", "ngspice", "fet")
    header = " ".join(Path("fet.sub").read_text().partition(".subckt")[0].replace("*", "").split())
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    for words in (
        "static.csv",
        digest,
        f"NDU {answer['ndu']:.4f}",
        "valid range: vgs",
        __version__,
    ):
        assert words in header
    assert str(source.parent) not in header
    assert all(" ".join(warning.split()) in header for warning in answer["warnings"])

    data = reference("mosfet", "static")
    curve = data.isel(point=data["curve"].values == data["curve"].values[-1])
    gate, drains, ambient = (
        curve["vgs"].values[0],
        curve["vds"].values,
        curve["temperature"].values[0],
    )
    bias = [f"Vg g 0 {gate}", "Vd d 0 0", f".temp {ambient}"]
    sweep = f".dc Vd {drains[0]} {drains[-1]} {drains[1] - drains[0]}"
    found = spice(".include fet.sub", "X1 d g 0 fet", *bias, sweep)
    assert difference(-found["i(vd)"], curve["id"].values) < 0.05


def test_the_command_exports_networks_and_tables(cli, shared, reference):
    answer = cli(
        "export", "--stage", 5, 1e-3, "--form", "cauer", "-o", "z.txt", "--format", "veriloga"
    )
    assert answer["stages"] == [{"rth": 5, "tau": 1e-3}]
    assert "parameter real cth1 = 0.0002 " in Path("z.txt").read_text()
    folder, truth = shared / "reference" / "hbt", reference("hbt")
    answer = cli(
        "export", folder / "pulse_lengths.csv", "--model", "thermal", "--rth", 240, "-o", "z.lib"
    )
    assert answer["stages"][0]["tau"] == pytest.approx(truth["stages"][0]["tau"], rel=0.03)
    assert f"tau1={answer['stages'][0]['tau']!r}" in Path("z.lib").read_text()
    words = (folder / "pulsed_cold.csv", "--model", "table", "--stage", 240, 3e-5, "-o", "q.lib")
    assert "no base voltage is modelled" in cli("export", *words, text=True)
    assert ".subckt q collector base emitter" in Path("q.lib").read_text()


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("in.lib -o in.lib", "one of the inputs"),
        ("in.lib --model law.py:f --format ngspice -o law.py", "one of the inputs"),
        ("in.lib -o a.txt", "does not say its format"),
        ("in.lib -o a.va --name 1x", "cannot name"),
        ("-o a.va", "either inputs or --stage"),
        ("--model tom1 -o a.va", "needs inputs"),
        ("in.lib --model table --model tom1 -o a.va", "goes with no other"),
        ("in.lib --model table --fix q=2 -o a.va", "--fix does not go"),
        ("in.lib --stages 2 -o a.va", "--stages does not go"),
        ("--stage 5 1 --rth 4 -o a.va", "apply to inputs"),
        ("--stage 5 0 -o a.va", "above zero"),
        ("--stage 5 1 -o nowhere/a.va", "No such file"),
    ],
)
def test_the_command_refuses(cli, tmp_path, words, reason):
    for name in ("in.lib", "law.py"):
        Path(name).write_text("kept")
    assert reason in cli("export", *words.split(), fails=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"] * 2
