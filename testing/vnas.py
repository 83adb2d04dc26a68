"""The conformance suite of the network analyzer role."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytest

from ..devices import DeviceLimits, NetworkAnalyzer
from ..devices.settings import Floats
from ..devices.vna import Sweep

Expected = Callable[[Floats], Any]
_PATIENCE = 120  # s


def _measured(vna: NetworkAnalyzer, sweep: Sweep) -> Any:
    vna.set(sweep).wait(_PATIENCE)
    assert vna.s is None, "setting must forget the last sweep"
    vna.trigger().wait(_PATIENCE)
    return vna.s


class NetworkAnalyzerConformance:
    """Tests that every `NetworkAnalyzer` must pass. Subclass it as ``Test...`` with a fixture.

    The fixture ``vna`` gives an instrument that is calibrated for ``sweep``, with RF off, on a
    two-port whose S21 and S12 differ, such as a biased transistor or an isolator. Tests that need
    the fixture ``expected``, ``rf_on`` or ``change`` skip without it. S must be right to
    ``accuracy``, which is relative where its magnitude is above 1.
    """

    sweep = Sweep(start=1e9, stop=10e9, points=46)
    accuracy = 0.02

    @pytest.fixture
    def expected(self) -> Expected:
        """Override to give a function from frequencies to the two-port's present S."""
        pytest.skip("there is no expected fixture to judge S by")

    @pytest.fixture
    def rf_on(self) -> Callable[[], bool]:
        """Override to give a function that tells, without the driver, whether RF is on."""
        pytest.skip("there is no rf_on fixture to judge the output by")

    @pytest.fixture
    def change(self) -> Callable[[], object]:
        """Override to give a function that changes the two-port, as a new bias does."""
        pytest.skip("there is no change fixture to alter the two-port")

    def _is_near(self, s: Any, other: Any) -> bool:
        return bool(np.all(np.abs(s - other) <= self.accuracy * np.maximum(np.abs(other), 1)))

    def test_it_identifies_itself(self, vna: NetworkAnalyzer) -> None:
        """The report is text, with an identity, and asking for it keeps the settings."""
        vna.set(self.sweep).wait(_PATIENCE)
        report = vna.identify()
        assert report["identity"]
        assert all(isinstance(value, str) for value in report.values())
        vna.trigger().wait(_PATIENCE)

    def test_each_sweep_has_its_own_settings(self, vna: NetworkAnalyzer) -> None:
        """There is a corrected matrix for each frequency, after a change of settings too."""
        middle = (self.sweep.start + self.sweep.stop) / 2
        for sweep in (self.sweep, replace(self.sweep, start=middle, points=7, averages=3)):
            s = _measured(vna, sweep)
            assert vna.frequency == pytest.approx(sweep.frequency, rel=1e-9)
            assert s.shape == (sweep.points, 2, 2)
            assert np.isfinite(s).all()
            assert vna.calibration in ("on", "interpolated")

    def test_it_measures_the_two_port(self, vna: NetworkAnalyzer, expected: Expected) -> None:
        """S21 is not taken for S12, nor the real part for the imaginary."""
        s, truth = _measured(vna, self.sweep), expected(self.sweep.frequency)
        assert not self._is_near(truth.swapaxes(1, 2), truth), "this two-port would hide a swap"
        assert self._is_near(s, truth)

    @pytest.mark.parametrize("averages", [1, 4])
    def test_nothing_of_an_earlier_sweep_remains(
        self, vna: NetworkAnalyzer, expected: Expected, change: Callable[[], object], averages: int
    ) -> None:
        """Neither an old trace nor an old average passes for a new measurement."""
        sweep = replace(self.sweep, averages=averages)
        before = _measured(vna, sweep)
        change()
        after = _measured(vna, sweep)
        assert not self._is_near(after, before)
        assert self._is_near(after, expected(sweep.frequency))

    def test_rf_is_off_except_in_a_sweep(
        self, vna: NetworkAnalyzer, rf_on: Callable[[], bool]
    ) -> None:
        """Looking and configuring leave it off, and so does a finished sweep."""
        vna.identify()
        vna.read()
        vna.set(self.sweep).wait(_PATIENCE)
        assert not rf_on()
        vna.trigger().wait(_PATIENCE)
        assert not rf_on()

    @pytest.mark.parametrize("ending", ["stop", "pause", "close"])
    def test_a_long_sweep_can_be_ended(
        self, vna: NetworkAnalyzer, rf_on: Callable[[], bool], ending: str
    ) -> None:
        """RF goes off without waiting for the sweep, and the next one is whole."""
        vna.set(replace(self.sweep, if_bandwidth=10, averages=16)).wait(_PATIENCE)
        status = vna.trigger()
        while not (rf_on() or status.done):
            time.sleep(0.001)
        getattr(vna, ending)()
        assert not rf_on()
        status.wait(5)
        assert np.isfinite(_measured(vna, self.sweep)).all()

    def test_bad_settings_are_refused(self, vna: NetworkAnalyzer) -> None:
        """The refusal comes at once, and names the setting."""
        good = self.sweep
        vna.limits = DeviceLimits(rf_power=good.power)
        for setting, bad in (
            ("frequency", replace(good, stop=2 * vna.frequencies.high)),
            ("frequency", replace(good, stop=good.start)),
            ("points", replace(good, points=1)),
            ("rf_power", replace(good, power=good.power + 1)),
            ("if_bandwidth", replace(good, if_bandwidth=0)),
            ("averages", replace(good, averages=0)),
        ):
            with pytest.raises(ValueError, match=setting):
                vna.set(bad)
