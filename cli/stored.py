"""Commands on the store: ``runs`` and ``replay``."""

from argparse import ArgumentParser, Namespace
from datetime import datetime

from .command import Answer, Command, answer, table


def _runs(args: Namespace) -> Answer:
    from ..storage import Store

    store = Store(args.data)
    runs = store.runs()
    keys = ("uid", "scan_id", "plan_name", "time", "status", "points")
    rows: list[tuple[object, ...]] = [("scan", "uid", "started", "plan", "status", "points")]
    for run in runs:
        started = f"{datetime.fromtimestamp(run.time):%Y-%m-%d %H:%M:%S}" if run.time else "?"
        rows.append((run.scan_id, run.uid[:8], started, run.plan_name, run.status, run.points))
    text = table(rows) if runs else f"no runs in {store.path}"
    return Answer(text, {"runs": [{key: getattr(run, key) for key in keys} for run in runs]})


def _replay_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a uid prefix or a scan id")


def _replay(args: Namespace) -> Answer:
    from ..analysis import LiveAnalysis, summarize
    from ..storage import Store

    store, live = Store(args.data), LiveAnalysis(summarize)
    # Sums depend on their order in the last digit, so the runs go in the order of measurement.
    found = {run.uid: run for run in map(store.find, args.runs)}
    runs = sorted(found.values(), key=lambda run: run.time or 0.0)
    store.replay(runs, live)
    odd = [
        f"run {run.uid[:8]} has the status {run.status}" for run in runs if run.status != "success"
    ]
    text, fields = answer(live.result, *odd, points=live.data.sizes["point"])
    return Answer(text, {**fields, "runs": [run.uid for run in runs]})


COMMANDS = (
    Command("runs", "list the stored runs", lambda parser: None, _runs),
    Command("replay", "feed stored runs to the live analysis again", _replay_arguments, _replay),
)
