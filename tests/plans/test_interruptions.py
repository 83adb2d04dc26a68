import itertools
import threading

import pytest
from bluesky import Msg
from bluesky.utils import RunEngineInterrupted

from pulsebench.devices.sim import SimulatedBench
from pulsebench.plans import capture_pulse, hold_quiescent, pulsed_iv, temperature_sweep

GATE, DRAIN, BIAS = [5.0, 6.0], [2.0, 8.0], (5.0, 5.0)


def pulsed(bench, **options):
    return pulsed_iv(bench.analyzer, GATE, DRAIN, quiescent=BIAS, **options)


def is_off(bench):
    return bench.history[-1][1:] == (None, None)


def pause_at(engine, index):
    """Pause as Ctrl-C does: from outside, cutting short whatever that message waits for."""
    count = itertools.count()

    def hook(msg):
        if next(count) == index:
            engine.loop.create_task(engine._request_pause_coro(defer=False))

    engine.msg_hook = hook


def each_pause(engine, docs, make_plan):
    """Yield a bench paused at each message of a plan in turn."""
    length = len(list(make_plan(SimulatedBench())))
    assert length > 20
    for index in range(length - 1):
        bench = SimulatedBench()
        docs.clear()
        pause_at(engine, index)
        with pytest.raises(RunEngineInterrupted):
            engine(make_plan(bench))
        assert is_off(bench)
        yield bench


def test_resume_from_any_message_gives_each_point_once_after_a_full_hold(engine, docs):
    def plan(bench):
        return temperature_sweep(bench.chuck, [26], lambda: pulsed(bench, hold=0.5))

    for bench in each_pause(engine, docs, plan):
        (data,) = engine.resume().plan_result
        rows = docs.stream("primary")
        assert rows["seq_num"] == [1, 2, 3, 4]
        assert list(zip(rows["vgs_set"], rows["vds_set"], strict=True)) == [
            *itertools.product(GATE, DRAIN)
        ]
        assert data["id"].values.tolist() == rows["id"]
        assert docs.stream("baseline")["seq_num"] == [1, 2]
        assert docs.named("stop")[0]["num_events"] == {"baseline": 2, "primary": 4}
        on, off = [pair for pair in itertools.pairwise(bench.history) if pair[0].drain][-1]
        assert off.seconds - on.seconds > 0.5
        assert is_off(bench)


def test_resume_from_any_message_gives_one_waveform(engine, docs):
    def plan(bench):
        return capture_pulse(
            bench.analyzer, bench.scope, (6, 8), quiescent=BIAS, pulse_length=1e-6, samples=10
        )

    for _ in each_pause(engine, docs, plan):
        engine.resume()
        assert docs.stream("waveform")["seq_num"] == [1]


@pytest.mark.parametrize("ending", ["abort", "stop", "halt"])
def test_ending_at_any_message_leaves_the_device_off_and_the_run_closed(engine, docs, ending):
    for bench in each_pause(engine, docs, pulsed):
        switched = len(bench.history)
        getattr(engine, ending)()
        assert len(bench.history) == switched
        assert len(docs.named("stop")) == len(docs.named("start"))
        numbers = docs.stream("primary").get("seq_num", [])
        assert numbers == list(range(1, len(numbers) + 1))


def test_a_pause_inside_a_curve_repeats_hold_and_curve_at_a_fresh_temperature(engine, docs, bench):
    sweep, calls = bench.analyzer._sweep, itertools.count()

    def slow(curve, cancel):
        for points in sweep(curve, cancel):
            if next(calls) == 1:
                yield points.first(1)
                threading.Thread(target=engine.request_pause).start()
                assert cancel.wait(5)
            yield points

    bench.analyzer._sweep = slow
    with pytest.raises(RunEngineInterrupted):
        engine(pulsed(bench, chuck=bench.chuck, hold=50))
    assert is_off(bench)
    bench.chuck.set(40).wait(5)
    paused = bench.seconds
    engine.resume()
    assert bench.seconds - paused > 50
    assert docs.stream("primary")["temperature"] == pytest.approx([25, 25, 40, 40], abs=0.05)


def test_a_failing_instrument_keeps_the_points_so_far(engine, docs, bench):
    sweep = bench.analyzer._sweep

    def failing(curve, cancel):
        for points in sweep(curve, cancel):
            yield points.first(1 if curve.curve else 2)
        if curve.curve:
            raise ConnectionError("link dropped")

    bench.analyzer._sweep = failing
    with pytest.raises(ConnectionError, match="link dropped"):
        engine(pulsed(bench))
    assert docs.stream("primary")["seq_num"] == [1, 2, 3]
    assert docs.named("stop")[0]["reason"] == "link dropped"
    assert is_off(bench)


def test_a_failing_callback_switches_off_before_the_run_closes(engine, bench):
    def full_disk(name, doc):
        raise OSError("disk full")

    off_at_stop = []
    engine.subscribe(full_disk, "event_page")
    engine.subscribe(lambda name, doc: off_at_stop.append(is_off(bench)), "stop")
    with pytest.raises(OSError, match="disk full"):
        engine(pulsed(bench))
    assert off_at_stop == [True]


def test_the_hold_stub_is_repeated_after_a_pause_and_ends_with_the_plan(engine, bench):
    def plan():
        yield from hold_quiescent(bench.analyzer, BIAS, 10)
        yield Msg("pause")
        assert not is_off(bench)

    with pytest.raises(RunEngineInterrupted):
        engine(plan())
    engine.resume()
    assert bench.seconds == pytest.approx(20)
    assert is_off(bench)
