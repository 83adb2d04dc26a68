"""Commands that look at curves: ``show`` and ``ndu``."""

from argparse import ArgumentParser, Namespace

from .command import Answer, Command, answer, table
from .derived import derived
from .inputs import add_inputs, is_capture, load, load_capture, notes
from .selection import is_stored


def _show(args: Namespace) -> Answer:
    from ..analysis.contents import contents

    name = args.inputs[0]
    if len(args.inputs) == 1 and not is_stored(name) and is_capture(args, name):
        return _show_capture(args, name)
    data = load(args)
    return answer(contents(data), *notes(data))


def _show_capture(args: Namespace, name: str) -> Answer:
    from ..analysis.data import terminals
    from ..analysis.results import quantity

    data = load_capture(args, name)
    names, time, warnings = terminals(data), data["time"].values, notes(data)
    rows = [("capture", f"{len(time)} samples over {quantity(time[-1] - time[0], 's')}")]
    for trace in (data[name] for name in names):
        low, high = (quantity(float(v), trace.attrs["units"]) for v in (trace.min(), trace.max()))
        rows.append((str(trace.name), f"{low} to {high}"))
    stated = {key: data.get(key) for key in ("temperature", "pulse_length")}
    fields = {
        "points": len(time),
        "curves": 1,
        "max_current": float(abs(data[names.current]).max()),
        "duration": float(time[-1] - time[0]),
        "families": [{k: None if v is None or v.ndim else float(v) for k, v in stated.items()}],
        "warnings": warnings,
    }
    return Answer(table(rows + [("warning", text) for text in warnings]), fields)


def _ndu_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser, 2)
    parser.add_argument(
        "--families",
        nargs=2,
        type=int,
        metavar=("M", "N"),
        help="compare family M of the first input with N of the second, as show numbers them",
    )
    parser.add_argument(
        "--detail", action="store_true", help="add D(Vgs), D(Vds) and older metrics"
    )


def _ndu(args: Namespace) -> Answer:
    from ..analysis import families, ndu

    sides = [load(args, [name]) for name in args.inputs]
    for place, number in enumerate(args.families or ()):
        found = families(sides[place])
        if not 0 <= number < len(found):
            raise ValueError(
                f"{args.inputs[place]} has families 0 to {len(found) - 1}, not {number}"
            )
        sides[place] = found[number]
    result = ndu(*sides)
    text, fields = answer(result, *notes(*sides))
    if args.detail:
        older = [
            ("FDU", result.fdu),
            ("Kacprzak-Materka", result.kacprzak_materka),
            ("EMU", result.emu),
        ]
        text += "\n" + table((name, f"{value:.4g}") for name, value in older)
        for key, d in (("d_gate", result.d_gate), ("d_drain", result.d_drain)):
            name = str(d.dims[0])
            fields[key] = {name: d[name].values.tolist(), "d": d.values.tolist()}
            rows = [(f"{x:.4g}", f"{y:.4f}") for x, y in zip(d[name].values, d.values, strict=True)]
            text += "\n\n" + table([(name, "D"), *rows])
    return Answer(text, fields)


COMMANDS = (
    Command("show", "say what files or runs hold", add_inputs, _show),
    derived(
        Command("ndu", "compare two sets of curves by NDU", _ndu_arguments, _ndu), one_device=False
    ),
)
