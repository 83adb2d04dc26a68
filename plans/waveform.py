"""The shape of one pulse, on the oscilloscope."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bluesky.utils import MsgGenerator, plan

from ..devices import Oscilloscope, PulsedIVAnalyzer, ThermalChuck
from ..devices.scope import Acquisition
from ..devices.settings import NAMES, Curve
from .families import pair, pulsed_family
from .metadata import Metadata
from .runs import Run, bench_run, fly, record
from .stubs import finish, hold_quiescent


@plan
def capture_pulse(
    analyzer: PulsedIVAnalyzer,
    scope: Oscilloscope,
    level: Sequence[float],
    *,
    quiescent: Sequence[float],
    pulse_length: float,
    separation: float | None = None,
    hold: float = 4.2,
    averages: int = 16,
    samples: int = 1000,
    current_limit: float | None = None,
    power_limit: float | None = None,
    chuck: ThermalChuck | None = None,
    temperature: float | None = None,
    md: Metadata = None,
) -> MsgGenerator[None]:
    """Record the gate, drain and current waveforms of a pulse as one ``waveform`` event.

    The record runs from a quarter of the pulse length before the leading edge to three quarters
    after the trailing one.

    Parameters
    ----------
    analyzer
        The pulsed IV analyzer.
    scope
        The oscilloscope.
    level
        The gate level and drain voltage during the pulse.
    quiescent
        The gate level and drain voltage between pulses.
    pulse_length
        Seconds.
    separation
        Seconds between pulses; by default as near to a duty cycle of 0.1 % as the analyzer goes.
    hold
        Seconds at the quiescent bias before the first pulse.
    averages
        Pulses averaged by the scope.
    samples
        Samples in the record.
    current_limit
        Drain current, in A, beyond which the pulse is flagged; it also sets the current's scale.
    power_limit
        Instantaneous drain power, in W, beyond which the pulse is flagged.
    chuck
        A chuck to read. It is not moved.
    temperature
        The ambient to record, in °C, when there is no chuck to read.
    md
        Metadata for the start document.
    """
    arguments = {name: value for name, value in locals().items() if name != "md"}
    top, base = pair("level", level), pair("quiescent", quiescent)
    limits = {"current_limit": current_limit, "power_limit": power_limit}
    family = pulsed_family(
        analyzer,
        top[:1],
        top[1:],
        quiescent=base,
        pulse_length=pulse_length,
        separation=separation,
        hold=hold,
        averages=averages,
        **limits,
    )
    acquisition = Acquisition(
        start=-0.25 * family.pulse_length,
        stop=1.75 * family.pulse_length,
        samples=samples,
        averages=averages,
        gate=(base[0], top[0]),
        drain=(base[1], top[1]),
        current=current_limit or analyzer.capabilities.max_current,
    )
    scope.check_value(acquisition)
    curve = Curve(settings=family, gate=top[0], chuck=chuck, temperature=temperature)

    def body(run: Run) -> MsgGenerator[None]:
        # Bias first, or switching it on would trigger the scope. No checkpoint follows, so a
        # resume repeats the steps in this order.
        yield from hold_quiescent(analyzer, base, hold, **limits)
        yield from finish("set", scope, acquisition)
        yield from fly(analyzer, curve)
        yield from finish("complete", scope)
        yield from record("waveform", [_Waveform(analyzer, scope)])

    yield from bench_run(
        analyzer,
        body,
        plan_name="capture_pulse",
        plan_args=arguments,
        num_points=1,
        chuck=chuck,
        temperature=temperature,
        md={"hints": {"dimensions": [[["time"], "waveform"]]}, **(md or {})},
    )


@dataclass(frozen=True)
class _Waveform:
    """A readable that joins the scope's traces with the conditions of the analyzer's pulse."""

    analyzer: PulsedIVAnalyzer
    scope: Oscilloscope
    name: str = "waveform"
    parent: None = None

    def _traces(self) -> dict[str, list[float]]:
        if self.scope.traces is None:
            raise RuntimeError(f"{self.scope.name} has no traces")
        names = ("time", *NAMES[self.analyzer.drive])
        return {n: trace.tolist() for n, trace in zip(names, self.scope.traces, strict=True)}

    def read(self) -> dict[str, Any]:
        conditions = {name: column[0] for name, column in self.analyzer.uncollected().items()}
        values, now = conditions | self._traces(), time.time()
        return {name: {"value": value, "timestamp": now} for name, value in values.items()}

    def describe(self) -> dict[str, Any]:
        keys = self.analyzer.describe_collect()
        keys["time"] = keys["pulse_length"]
        for name, trace in self._traces().items():
            array = {"dtype": "array", "shape": [len(trace)], "source": self.scope.name}
            keys[name] = keys[name] | array
        return keys
