"""Inputs of commands: files and stored runs."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from ..analysis import TimeConstants
    from ..storage.journal import RunInfo


def add_inputs(parser: ArgumentParser, count: int | str = "+") -> None:
    """Add the positional inputs, and the options that say how to read files."""
    parser.add_argument(
        "inputs",
        nargs=count,
        metavar="INPUT",
        help="a run's uid prefix or scan id, or a file; FILE@temperature=85 states its conditions",
    )
    files = parser.add_argument_group("reading files")
    files.add_argument(
        "--column",
        action="append",
        type=_assignment,
        default=[],
        metavar="NAME=COLUMN",
        help="the column that holds a quantity, such as vds=V2 or 'id=I2 (mA)'",
    )
    files.add_argument(
        "--condition",
        action="append",
        type=_assignment,
        default=[],
        metavar="NAME=VALUE",
        help="a condition that the files do not state, such as temperature=25",
    )
    files.add_argument("--drive", choices=("vgs", "ib", "vbe"), help="the forced control level")
    files.add_argument("--sheet", help="the one sheet or test to read, by name or number")
    files.add_argument(
        "--kind",
        choices=("iv", "capture"),
        help="what a file with a time column holds (default: told from its times)",
    )


def split_input(name: str) -> tuple[str, dict[str, str]]:
    """Split ``FILE@NAME=VALUE,NAME=VALUE`` into the file and what is stated for it alone."""
    parts = re.fullmatch(r"(.+?)@(\w+=[^/\\]*)", name)
    if not parts or Path(name).is_file():
        return name, {}
    pairs = (word.partition("=") for word in re.split(r"[@,](?=\w+=)", parts[2]))
    return parts[1], {key: value for key, _, value in pairs}


def load(args: Namespace, inputs: Sequence[str] | None = None) -> "xr.Dataset":
    """Return the IV data of the command's inputs, or of some of them."""
    from ..analysis import combine

    return combine(_load_one(args, name) for name in (args.inputs if inputs is None else inputs))


def time_constants_of(args: Namespace, method: str = "auto") -> tuple["TimeConstants", list[str]]:
    """Return the time constants of the inputs' IV data, or else of one capture, with notes."""
    from ..analysis import time_constants, transient_time_constants

    captures = [name for name in args.inputs if is_capture(args, name)]
    if others := [name for name in args.inputs if name not in captures]:
        data = load(args, others)
        unused = [f"the capture {name} was not used; name it alone for that" for name in captures]
        result = time_constants(data, method=method, rth=args.rth, stages=args.stages)
        return result, notes(data) + unused
    if len(captures) > 1:
        raise ValueError("name one captured pulse at a time")
    if method == "threshold":
        raise ValueError("the threshold method needs a series of pulse lengths, not a capture")
    data = load_capture(args, captures[0])
    return transient_time_constants(data, rth=args.rth, stages=args.stages), notes(data)


def notes(*datasets: "xr.Dataset") -> list[str]:
    """Return what the user should know about how the inputs were read."""
    return [note for data in datasets for note in data.attrs.get("warnings", ())]


def is_run(name: str) -> bool:
    """Whether an input names a stored run. A file of that name takes precedence."""
    return not Path(name).is_file() and re.fullmatch(r"[0-9a-f-]+", name) is not None


def output_path(args: Namespace, *further: str | None) -> Path:
    """Return the output file, unless writing it would destroy an input."""
    path = Path(args.output)
    names = [*(split_input(name)[0] for name in args.inputs), *further]
    inputs = [Path(name) for name in names if name and Path(name).is_file()]
    if path.exists() and any(map(path.samefile, inputs)):
        raise ValueError(f"{path} is one of the inputs; name another output")
    return path


def _load_one(args: Namespace, name: str) -> "xr.Dataset":
    from ..storage import Store, read_iv

    if not is_run(name):
        if is_capture(args, name):
            raise ValueError(
                f"{name} is a captured pulse, for show, waveform or tau; if not, use --kind iv"
            )
        return read_iv(**reading_options(args, name))
    store = Store(args.data)
    run = store.find(name)
    return with_status(store.load(run), run)


def reading_options(args: Namespace, name: str) -> dict[str, Any]:
    """Return a reader's arguments; what is stated for one file overrides the options."""
    path, own = split_input(name)
    if own and is_run(path):
        raise ValueError(f"{path} is not a file; a stored run keeps its own conditions")
    sheet, conditions = own.pop("sheet", args.sheet), dict(args.condition)
    # The last spelling of a condition wins, so the file's own go to the end.
    conditions = {key: value for key, value in conditions.items() if key not in own} | own
    options = {"columns": dict(args.column), "conditions": conditions, "drive": args.drive}
    return {"path": path, "sheet": sheet, **options}


def is_capture(args: Namespace, name: str) -> bool:
    """Whether an input is a trace against time, not IV points."""
    from ..storage import Store
    from ..storage.formats import scope

    if is_run(name):
        return Store(args.data).find(name).plan_name in ("capture_pulse", "import_capture")
    if args.kind or "time" in dict(args.column):
        return bool(args.kind != "iv")
    return scope.is_capture(split_input(name)[0])


def load_capture(args: Namespace, name: str) -> "xr.Dataset":
    """Return the waveform of a file, or the last one of a run."""
    from ..analysis import InsufficientDataError, IVRecorder
    from ..storage import Store, read_waveform

    if not is_run(name):
        return read_waveform(**reading_options(args, name))
    store, recorder = Store(args.data), IVRecorder()
    run = store.find(name)
    store.replay(run, recorder)
    if not (waveforms := recorder.waveforms):
        raise InsufficientDataError(f"run {run.uid[:8]} ended before it captured a pulse")
    return with_status(waveforms[-1], run)


def with_status(data: "xr.Dataset", run: "RunInfo") -> "xr.Dataset":
    """Note in the data that its run did not succeed, if so."""
    if run.status == "success":
        return data
    return data.assign_attrs(warnings=[f"run {run.uid[:8]} has the status {run.status}"])


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip(), value.strip()
