import asyncio
from collections import defaultdict

import event_model
import pytest
from bluesky import RunEngine

from pulsebench.devices.sim import SimulatedBench


class Documents(list):
    def named(self, name):
        return [doc for kind, doc in self if kind == name]

    def stream(self, name):
        """The columns of a stream over all runs, with ``seq_num``."""
        uids = {doc["uid"] for doc in self.named("descriptor") if doc["name"] == name}
        columns = defaultdict(list)
        for kind, doc in self:
            if doc.get("descriptor") in uids:
                page = event_model.pack_event_page(doc) if kind == "event" else doc
                for key, values in {**page["data"], "seq_num": page["seq_num"]}.items():
                    columns[key].extend(values)
        return dict(columns)


@pytest.fixture
def docs():
    return Documents()


@pytest.fixture
def engine(docs):
    loop = asyncio.new_event_loop()
    engine = RunEngine(loop=loop, context_managers=[], call_returns_result=True)
    engine.subscribe(lambda *pair: docs.append(pair))
    yield engine
    if engine.state != "idle":
        engine.halt()
    loop.call_soon_threadsafe(loop.stop)
    engine._th.join()
    loop.close()


@pytest.fixture
def bench():
    return SimulatedBench()
