"""The simulated oscilloscope."""

import threading

import numpy as np

from ..capabilities import Range
from ..scope import Acquisition, Oscilloscope, Traces
from ..settings import Floats
from .analyzer import Pulse
from .dynamics import Channel
from .station import Station

_EDGE = 30e-9  # s from the foot of an edge to its top
_NOISE = 0.005  # of a trace's largest value, in one record
_TRANSFER = 0.5  # s


class SimulatedScope(Oscilloscope):
    """A scope that triggers on the simulated analyzer's first pulse after it is armed."""

    def __init__(self, station: Station, random: np.random.Generator) -> None:
        super().__init__(
            name="scope",
            span=Range(1e-8, 10.0),
            samples=Range(10, 10_000),
            averages=Range(1, 512),
            clock=station,
        )
        self._station, self._random = station, random
        self._pulse: Pulse | None = None

    def _see(self, pulse: Pulse) -> None:
        if self._pulse is None and pulse.top != pulse.base:
            self._pulse = pulse

    def _arm(self, acquisition: Acquisition, cancel: threading.Event) -> None:
        self._pulse = None

    def _fetch(self, acquisition: Acquisition, cancel: threading.Event) -> Traces:
        if self._pulse is None:
            raise TimeoutError(f"{self.name} did not trigger: no pulse left the quiescent point")
        self._station.wait(_TRANSFER)
        time = np.linspace(acquisition.start, acquisition.stop, int(acquisition.samples))
        traces = _traces(self._pulse, time)
        noise = _NOISE * np.abs(traces).max(axis=1, keepdims=True) / np.sqrt(acquisition.averages)
        return Traces(time, *(traces + noise * self._random.standard_normal(traces.shape)))


def _traces(pulse: Pulse, time: Floats) -> Floats:
    """Return gate, drain and current. The edges are straight, with their middles a length apart."""
    channel = pulse.channel.copy()
    before = _step(channel.copy(), pulse.base, np.zeros(1))
    # The source is leveled at the last instant traced, which must be the end of the pulse.
    during = np.append(np.clip(time, 0, pulse.length), pulse.length)
    top = _step(channel.copy(), pulse.top, during, pulse.resistance)[:, :-1]
    channel.hold(*pulse.top, pulse.length, resistance=pulse.resistance)
    after = _step(channel, pulse.base, np.maximum(time - pulse.length, 0))
    height = np.clip(np.minimum(time, pulse.length - time) / _EDGE + 0.5, 0, 1)
    traces: Floats = height * top + (1 - height) * np.where(time < pulse.length / 2, before, after)
    return traces


def _step(
    channel: Channel, levels: tuple[float, float], times: Floats, resistance: float = 0.0
) -> Floats:
    instants, index = np.unique(np.maximum(times, 1e-12), return_inverse=True)
    response = channel.trace(*levels, instants, resistance=resistance)
    return np.array(
        [np.full(len(times), levels[0]), response.voltage[index], response.current[index]]
    )
