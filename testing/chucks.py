"""The conformance suite of the chuck role."""

import math

import pytest

from ..devices import ThermalChuck


class ChuckConformance:
    """Tests that every `ThermalChuck` must pass. Subclass it as ``Test...`` with a fixture.

    The fixture ``chuck`` gives a working chuck with no device on it, which the tests move between
    ``temperatures``, in °C. ``patience`` is the real seconds allowed for a move.
    """

    temperatures = (27.0, 30.0)
    patience = 3600.0

    def test_it_identifies_itself(self, chuck: ThermalChuck) -> None:
        """The report is text, with an identity."""
        report = chuck.identify()
        assert report["identity"]
        assert all(isinstance(value, str) for value in report.values())

    def test_moves_end_settled(self, chuck: ThermalChuck) -> None:
        """Up and down, a move lasts at least the settling time and ends within tolerance."""
        for target in sorted(self.temperatures, reverse=True):
            began = chuck.clock.get()
            chuck.set(target).wait(self.patience)
            assert chuck.clock.get() - began >= chuck.settle_time
            key = chuck.temperature.name
            assert abs(chuck.read()[key]["value"] - target) <= chuck.tolerance
            assert chuck.describe()[key]["units"] == "degC"

    def test_a_settled_chuck_does_not_settle_again(self, chuck: ThermalChuck) -> None:
        """Neither a repeated setpoint nor ``identify`` costs bench time."""
        chuck.set(self.temperatures[0]).wait(self.patience)
        chuck.identify()
        began = chuck.clock.get()
        chuck.set(self.temperatures[0]).wait(self.patience)
        assert chuck.clock.get() - began < max(chuck.settle_time, 1.0)

    def test_bad_setpoints_are_refused(self, chuck: ThermalChuck) -> None:
        """The refusal comes at once, and names the range."""
        for setpoint in (chuck.limits.low - 1, chuck.limits.high + 1, math.nan, "30"):
            with pytest.raises(ValueError, match=f"{chuck.limits.high:g} degC"):
                chuck.set(setpoint)  # type: ignore[arg-type]

    def test_a_stopped_move_can_be_repeated(self, chuck: ThermalChuck) -> None:
        """A pause stops a move, and the resume repeats it."""
        target = self.temperatures[1]
        status = chuck.set(target)
        chuck.stop()
        status.wait(5)
        chuck.set(target).wait(self.patience)
        assert abs(chuck.temperature.get() - target) <= chuck.tolerance
