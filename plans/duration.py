"""How long a plan will take, found without running it."""

from typing import Any

from bluesky.utils import MsgGenerator, ensure_generator

from ..devices import PulsedIVAnalyzer, ThermalChuck
from ..devices.settings import Curve, Hold


def estimate_duration(plan: MsgGenerator[Any]) -> float:
    """Return the seconds that a plan should take, from a dry run that changes no output.

    The plan is used up. One that decides from its readings follows its usual path, and may take
    longer on a device that needs more.

    Parameters
    ----------
    plan
        Any plan, such as ``characterize(analyzer, chuck, gate, drain)``.
    """
    total, held = 0.0, None
    positions: dict[ThermalChuck, float] = {}
    for msg in ensure_generator(plan):
        value = msg.args[0] if msg.args else None
        if msg.command == "sleep":
            total += value or 0.0
        elif msg.command == "set" and isinstance(chuck := msg.obj, ThermalChuck):
            start = positions[chuck] if chuck in positions else chuck.temperature.get()
            if positions.get(chuck) != msg.args[0]:
                total += chuck.duration(start, msg.args[0])
            positions[chuck] = msg.args[0]
        elif msg.command == "set" and isinstance(msg.obj, PulsedIVAnalyzer):
            seconds, held = _step(msg.obj, value, held)
            total += seconds
    return total


def _step(
    analyzer: PulsedIVAnalyzer, request: Curve | Hold | None, held: tuple[float, float] | None
) -> tuple[float, tuple[float, float] | None]:
    """Return the seconds that a request takes, and the bias that it leaves on."""
    if request is None:
        return 0.0, None
    if isinstance(request, Hold):
        return request.seconds * (request.quiescent != held), request.quiescent
    family = request.settings
    hold = family.hold if family.quiescent else 0.0
    curve = (analyzer.duration(family) - hold) / len(family.gate)
    return curve + hold * (family.quiescent != held), family.quiescent
