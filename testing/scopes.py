"""The conformance suite of the oscilloscope role."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytest

from ..devices import Oscilloscope
from ..devices.scope import Acquisition, Traces


@dataclass(frozen=True, kw_only=True)
class ScopeRig:
    """A scope, and a known pulse on its probes.

    Attributes
    ----------
    scope
        The oscilloscope under test.
    fire
        Sends at least ``averages`` pulses, and returns after the last.
    gate, drain
        The levels between pulses and during one. Both must step.
    current
        The drain current at the end of the pulse, in A.
    pulse_length
        Seconds.
    averages
        Pulses to average.
    """

    scope: Oscilloscope
    fire: Callable[[], object]
    gate: tuple[float, float]
    drain: tuple[float, float]
    current: float
    pulse_length: float
    averages: int = 16

    @property
    def acquisition(self) -> Acquisition:
        """The capture that shows the whole pulse."""
        return Acquisition(
            start=-0.25 * self.pulse_length,
            stop=1.75 * self.pulse_length,
            samples=400,
            averages=self.averages,
            gate=self.gate,
            drain=self.drain,
            current=2 * abs(self.current),
        )

    def capture(self, acquisition: Acquisition | None = None) -> Traces:
        """Arm, fire and fetch."""
        self.scope.set(acquisition or self.acquisition).wait(60)
        assert self.scope.traces is None, "arming must forget the last capture"
        self.fire()
        self.scope.complete().wait(60)
        traces: Traces | None = self.scope.traces
        assert traces is not None
        return traces


class ScopeConformance:
    """Tests that every `Oscilloscope` must pass. Subclass it as ``Test...`` with a fixture.

    The fixture ``rig`` gives a `ScopeRig`. Levels must be right to ``accuracy`` of their step.
    """

    accuracy = 0.05

    def test_it_identifies_itself(self, rig: ScopeRig) -> None:
        """The report is text, with an identity, and asking for it does not disarm the scope."""
        rig.scope.set(rig.acquisition).wait(60)
        report = rig.scope.identify()
        assert report["identity"]
        assert all(isinstance(value, str) for value in report.values())
        rig.fire()
        rig.scope.complete().wait(60)

    def test_a_capture_shows_the_pulse(self, rig: ScopeRig) -> None:
        """The record covers the window, starts from the edge, and is in V and A."""
        traces, asked, length = rig.capture(), rig.acquisition, rig.pulse_length
        time = traces.time
        assert {len(trace) for trace in traces} == {len(time)}
        assert len(time) >= asked.samples
        assert np.all(np.diff(time) > 0)
        assert [time[0], time[-1]] == pytest.approx([asked.start, asked.stop], abs=0.01 * length)
        assert not traces.clipped
        before, late = time < -0.1 * length, np.abs(time - 0.9 * length) < 0.05 * length
        for trace, (base, top) in ((traces.gate, rig.gate), (traces.drain, rig.drain)):
            levels = [trace[before].mean(), trace[late].mean()]
            assert levels == pytest.approx([base, top], abs=self.accuracy * abs(top - base))
        assert traces.current[late].mean() == pytest.approx(rig.current, rel=self.accuracy)
        high = time[np.abs(traces.gate - rig.gate[1]) < np.abs(traces.gate - rig.gate[0])]
        assert [high[0], high[-1]] == pytest.approx([0, length], abs=self.accuracy * length)

    def test_a_current_off_the_screen_is_right_or_flagged(self, rig: ScopeRig) -> None:
        """The edge of the range is never passed off as a reading."""
        traces = rig.capture(replace(rig.acquisition, current=abs(rig.current) / 10))
        late = traces.current[np.abs(traces.time / rig.pulse_length - 0.9) < 0.05]
        assert np.isnan(late).all() or late.mean() == pytest.approx(rig.current, rel=self.accuracy)

    def test_an_old_record_is_not_taken_for_a_new_one(self, rig: ScopeRig) -> None:
        """Without a pulse the fetch fails, and the scope works again afterwards."""
        rig.capture()
        rig.scope.set(rig.acquisition).wait(60)
        with pytest.raises(TimeoutError, match="did not trigger"):
            rig.scope.complete().wait(60)
        assert rig.scope.traces is None
        rig.capture()

    def test_a_bad_time_base_is_refused(self, rig: ScopeRig) -> None:
        """The refusal comes at once, and names the setting."""
        good = rig.acquisition
        for setting, bad in (
            ("span", replace(good, stop=good.start)),
            ("samples", replace(good, samples=int(rig.scope.samples.high) + 1)),
            ("averages", replace(good, averages=0)),
        ):
            with pytest.raises(ValueError, match=setting):
                rig.scope.set(bad)
