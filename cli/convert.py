"""Commands that move data between files and the store: ``convert`` and ``import``."""

from argparse import ArgumentParser, Namespace

from .command import Answer, Command, table
from .inputs import add_inputs, load, notes, output_path, reading_options


def _convert_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="the file to write")
    parser.add_argument(
        "--format",
        choices=("csv", "mdm", "netcdf"),
        help="by default from the suffix: .csv, .mdm or .nc",
    )


def _convert(args: Namespace) -> Answer:
    from ..analysis import combine
    from ..storage.formats.write import choose_format, write_checked

    path = output_path(args)
    format = choose_format(path, args.format)
    parts = [load(args, [name]) for name in args.inputs]
    data = combine(parts)
    losses = write_checked(data, path, format)
    differing = {key for part in parts for key in part.attrs} - {*data.attrs}
    if names := sorted(differing - {"source", "runs", "warnings"}):
        losses.append(f"attributes that differ among the inputs are left out: {', '.join(names)}")
    points, warnings = data.sizes["point"], notes(data)
    lines = [f"wrote {points} points to {path} as {format}"]
    lines += [f"warning: {text}" for text in warnings] + [f"note: {text}" for text in losses]
    fields = {"output": str(path), "format": format, "points": points}
    return Answer("\n".join(lines), {**fields, "losses": losses, "warnings": warnings})


def _import_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--device", metavar="NAME", help="the transistor that was measured")


def _import(args: Namespace) -> Answer:
    from ..storage import Store
    from ..storage.importing import import_file

    store, runs, warnings, failures = Store(args.data, background=False), [], [], []
    rows: list[tuple[object, ...]] = [("scan", "uid", "points", "file", "")]
    for name in args.inputs:
        try:
            options = {**reading_options(args, name), "kind": args.kind}
            run, new = import_file(store, options.pop("path"), args.device, options)
        except (ValueError, OSError) as error:
            failures.append(str(error))
            continue
        fields = {"uid": run.uid, "scan_id": run.scan_id, "points": run.points}
        runs.append({**fields, "file": name, "new": new})
        state = "imported" if new else "already imported"
        rows.append((run.scan_id, run.uid[:8], run.points, name, state))
        warnings += [f"{name}: {text}" for text in run.start["source"]["warnings"]]
        if args.device not in (None, device := run.start.get("device")):
            warnings.append(f"{name}: its run keeps the device it was imported with, {device!r}")
    if failures:
        done = f" ({len(runs)} of {len(args.inputs)} files are in the store)" if runs else ""
        raise ValueError("; ".join(failures) + done)
    lines = [table(rows), *(f"warning: {text}" for text in warnings)]
    return Answer("\n".join(lines), {"runs": runs, "warnings": warnings})


COMMANDS = (
    Command("convert", "write files or runs as CSV, MDM or netCDF", _convert_arguments, _convert),
    Command("import", "add files to the store, a run for each", _import_arguments, _import),
)
