"""Naming stored runs: one by its uid or scan id, or many by campaign, device and so on."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..storage import RunInfo

_CRITERIA = {
    "device": ("NAME", "a device's name, or a pattern such as 'W3-*'"),
    "plan": ("NAME", "the name of a run's plan or of its campaign's, or a pattern"),
    "temperature": ("T", "measured within 0.5 K of T degC, or in the range LOW:HIGH"),
    "since": ("DATE", "started then or later, such as 2026-03-31 or 2026-03-31T14:30"),
    "until": ("DATE", "started then or earlier; a whole day counts"),
    "campaign": ("ID", "the first characters of a campaign's id"),
    "status": ("STATUS", "success, abort, fail, running, incomplete or damaged"),
}
_ANY = f"(?:{'|'.join(_CRITERIA)})="
_SHORTEST_CAMPAIGN = 6


def add_criteria(parser: ArgumentParser) -> None:
    """Add an option for each criterion of a search."""
    group = parser.add_argument_group("choosing runs")
    for name, (metavar, text) in _CRITERIA.items():
        kind = _temperature if name == "temperature" else str
        group.add_argument(f"--{name}", type=kind, metavar=metavar, help=text)


def criteria(args: Namespace) -> dict[str, Any]:
    """Return the criteria that were given as options."""
    return {name: value for name in _CRITERIA if (value := getattr(args, name)) is not None}


def is_run(name: str) -> bool:
    """Whether an input names a stored run or a campaign. A file of that name takes precedence."""
    return not Path(name).is_file() and re.fullmatch(r"[0-9a-f-]+", name) is not None


def is_stored(name: str) -> bool:
    """Whether an input stands for stored runs: by id, or as in ``device=A7,plan=static_iv``."""
    return is_run(name) or (re.match(_ANY, name) is not None and not Path(name).is_file())


def runs_of(args: Namespace, name: str) -> list["RunInfo"]:
    """Return the runs that an input stands for, oldest first."""
    # Looked up once, so that the runs on record are those analysed even while the store grows.
    known: dict[str, list[RunInfo]] = vars(args).setdefault("_runs", {})
    if name not in known:
        known[name] = _selected(args, name) if re.match(_ANY, name) else _identified(args, name)
    return known[name]


def one_run(args: Namespace, name: str) -> "RunInfo":
    """Return the run of an input that must stand for a single one."""
    run, *others = runs_of(args, name)
    if others:
        raise ValueError(f"{name} stands for {len(others) + 1} runs; name one of them")
    return run


def _identified(args: Namespace, name: str) -> list["RunInfo"]:
    from ..storage import Store

    store = Store(args.data)
    try:
        return [store.find(name)]
    except ValueError:
        # A mistyped scan id must not find a campaign.
        if len(name) < _SHORTEST_CAMPAIGN or not (runs := store.search(campaign=name)):
            raise
    return runs


def _selected(args: Namespace, name: str) -> list["RunInfo"]:
    from ..storage import Store

    wanted: dict[str, Any] = {}
    for key, _, value in (word.partition("=") for word in re.split(r",(?=\w+=)", name)):
        if key not in _CRITERIA or key in wanted:
            raise ValueError(f"{name}: give each of {', '.join(_CRITERIA)} at most once, not {key}")
        try:
            wanted[key] = _temperature(value) if key == "temperature" else value
        except ArgumentTypeError as error:
            raise ValueError(str(error)) from None
    store = Store(args.data)
    if not (runs := store.search(**wanted)):
        raise ValueError(f"no run in {store.path} has {name}; see pulsebench runs")
    return runs


def _temperature(text: str) -> float | tuple[float, float]:
    low, colon, high = text.partition(":")
    try:
        return (float(low or "-inf"), float(high or "inf")) if colon else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a temperature in degC, or LOW:HIGH") from None
