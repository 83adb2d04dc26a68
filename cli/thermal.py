"""Commands of the thermal analysis: ``rth``, ``tau``, ``processes`` and ``correct``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .command import Answer, Command, answer
from .derived import as_words, derived, provenance_of
from .inputs import add_inputs, load, notes, output_path, time_constants_of

if TYPE_CHECKING:
    import xarray as xr


def add_settings(parser: ArgumentParser) -> None:
    """Add an option for each setting of `summarize`."""
    _add_rth_settings(parser)
    _add_tau_settings(parser)
    _add_noise_floor(parser)


def settings(args: Namespace) -> dict[str, Any]:
    """Return the options of `add_settings` as arguments of `summarize`."""
    names = ("method", "stages", "chuck_sigma", "chuck_gain_sigma", "noise_floor", "rth")
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _rth_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    _add_rth_settings(parser)


def _add_rth_settings(parser: ArgumentParser) -> None:
    methods = ("auto", "pooled", "match", "ambient-match", "bias-match", "crossing", "static")
    parser.add_argument("--method", choices=methods, default="auto", help="for Rth")
    parser.add_argument(
        "--chuck-sigma",
        type=float,
        metavar="K",
        help="the chuck's error at each setting (default: the run's, or 0.2)",
    )
    parser.add_argument(
        "--chuck-gain-sigma",
        type=float,
        metavar="FRACTION",
        help="its error as a fraction of a temperature difference (default: the run's, or 0.005)",
    )


def _rth(args: Namespace) -> Answer:
    from ..analysis import thermal_resistance

    data = load(args)
    errors = {"chuck_sigma": args.chuck_sigma, "chuck_gain_sigma": args.chuck_gain_sigma}
    return answer(thermal_resistance(data, method=args.method, **errors), *notes(data))


def _tau_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--method", choices=("auto", "fit", "threshold"), default="auto")
    _add_tau_settings(parser)


def _add_tau_settings(parser: ArgumentParser) -> None:
    parser.add_argument("--rth", type=float, metavar="R", help="K/W, if the inputs cannot give it")
    parser.add_argument("--stages", type=int, metavar="N", help="default: chosen from the data")


def _tau(args: Namespace) -> Answer:
    result, doubts = time_constants_of(args, args.method)
    sources = "--rth" if result.method == "transient" else "curves at a second ambient, or --rth"
    hint = [f"Cth and the stages' Rth need {sources}"]
    return answer(result, *doubts, *(hint if result.cth is None else []))


def _processes_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    _add_noise_floor(parser)


def _add_noise_floor(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--noise-floor", type=float, metavar="NDU", help="default: that of any repeats, or 0.01"
    )


def _processes(args: Namespace) -> Answer:
    from ..analysis import processes

    data = load(args)
    return answer(processes(data, noise_floor=args.noise_floor), *notes(data))


def _correct_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--rth", type=float, metavar="R", help="K/W (default: from the inputs)")
    parser.add_argument(
        "--temperature", type=float, required=True, metavar="T", help="the target's ambient, degC"
    )
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--power", type=float, metavar="P", help="the target's quiescent power, W")
    target.add_argument(
        "--quiescent", type=float, nargs=2, metavar=("GATE", "DRAIN"), help="or its quiescent bias"
    )
    parser.add_argument(
        "--order", type=int, metavar="N", help="of a polynomial in temperature (default: power law)"
    )
    parser.add_argument("--smooth", action="store_true", help="smooth the ripple of the fits")
    parser.add_argument("--shift", metavar="INPUT", help="a further static family to move instead")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.csv")


def _correct(args: Namespace) -> Answer:
    from ..analysis import correct, thermal_resistance

    data, path = load(args), output_path(args, args.shift)
    extracted = thermal_resistance(data) if args.rth is None else None
    result = correct(
        data,
        rth=extracted or args.rth,
        temperature=args.temperature,
        power=args.power,
        quiescent=tuple(args.quiescent) if args.quiescent else None,
        order=args.order,
        smooth=args.smooth,
        shift=load(args, [args.shift]) if args.shift else None,
    )
    losses = _write(result.data, args, path)
    doubts = (
        [text for text in extracted.warnings if text not in result.warnings] if extracted else []
    )
    rth = float(f"{extracted.rth:.4g}") if extracted else args.rth
    return answer(result, *notes(data), *doubts, *losses, rth=rth, output=str(path))


def _write(data: "xr.Dataset", args: Namespace, path: Path) -> list[str]:
    """Write curves with their provenance, and return what the format loses of them."""
    from ..storage.formats.write import write_checked

    losses = write_checked(data.assign_attrs(as_words(provenance_of(args))), path, None)
    # CSV must stay a bare table for other programs, and MDM's header is not read back.
    return [f"{path}: {loss}" for loss in losses if "derived_by" not in loss]


_COMMANDS = (
    Command("rth", "extract the thermal resistance", _rth_arguments, _rth),
    Command("tau", "extract the thermal time constants", _tau_arguments, _tau),
    Command("processes", "tell heat from traps", _processes_arguments, _processes),
    Command("correct", "turn static curves into isothermal ones", _correct_arguments, _correct),
)
COMMANDS = tuple(map(derived, _COMMANDS))
