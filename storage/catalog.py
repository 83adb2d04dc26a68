"""The databroker catalog: a view of the journals that can always be made again.

Importing this module imports the Tiled server, which takes seconds.
"""

import json
import logging
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import tiled
from filelock import FileLock
from tiled.client import Context, from_context
from tiled.client.container import Container
from tiled.config import parse_configs
from tiled.server.app import build_app_from_config

from .ingest import ingest
from .journal import Document, RunInfo, journal_path, list_runs, read_journal

logger = logging.getLogger(__name__)

# Raise this when `ingest` writes runs differently, and catalogs are rebuilt as they are opened.
_LAYOUT = 2

# Tiled reads a path as a URI, a glob and a YAML template with no escaping, and would then use
# another folder than the one meant.
_MISREAD = re.compile(r"[#?*[\U00010000-\U0010ffff]|%[0-9a-fA-F]{2}|\$[\w{]")


class EmbeddedTiled:
    """Tiled on SQLite and files in one folder, run in this process with no port open.

    This is all that `Catalog` knows of where runs go: `connect`, `erase`, `close`, and a
    `ledger` folder that lasts exactly as long as the catalog's contents.
    """

    def __init__(self, folder: Path) -> None:
        if found := _MISREAD.search(str(folder)):
            raise ValueError(
                f"Tiled cannot keep a catalog in {folder}, because the path has {found[0]!r}: "
                "rename the folder; the journals are not affected"
            )
        self.ledger = folder / "ingested"
        self._folder = folder
        self._config = folder / "tiled.yml"
        self._client: Container | None = None
        self._connected_to = ""

    def connect(self) -> Container:
        """Return a client, on a new and empty catalog if the one here cannot be used."""
        if not self._is_usable():
            self.erase()
            self._create()
        config = self._config.read_text(encoding="utf-8")
        if self._client is None or config != self._connected_to:  # Another process rebuilt it.
            self.close()
            logging.getLogger("tiled.server.app").setLevel(logging.WARNING)
            app = build_app_from_config(parse_configs(self._config))
            self._client = from_context(Context.from_app(app, show_progress=False))
            self._connected_to = config
        return self._client

    def erase(self) -> None:
        """Delete the catalog."""
        self.close()
        if self._folder.exists():
            # First, so that a deletion that is cut short does not leave a usable-looking catalog.
            (self._folder / "origin.json").unlink(missing_ok=True)
            shutil.rmtree(self._folder)

    def close(self) -> None:
        """Stop the server."""
        client, self._client = self._client, None
        if client is not None:
            client.context.close()

    def _origin(self) -> Document:
        # Tiled records absolute paths, and its tables change between versions.
        return {"folder": str(self._folder), "tiled": tiled.__version__, "layout": _LAYOUT}

    def _is_usable(self) -> bool:
        try:
            origin = json.loads((self._folder / "origin.json").read_bytes())
            files = [self._config, self.ledger, self._folder / origin.pop("database")]
        except (FileNotFoundError, ValueError, KeyError):
            return False
        return origin == self._origin() and all(path.exists() for path in files)

    def _create(self) -> None:
        from tiled.catalog.core import initialize_catalog_database

        self.ledger.mkdir(parents=True)
        (self._folder / "data").mkdir()
        # A new name each time, because Tiled pools its connections by name.
        database = f"catalog-{secrets.token_hex(4)}.db"
        uri = f"sqlite:///{(self._folder / database).as_posix()}"
        initialize_catalog_database(uri)
        arguments = {
            "uri": uri,
            "writable_storage": [str(self._folder / "data")],
            "specs": [{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
        }
        exporter = "bluesky_tiled_plugins.exporters:json_seq_exporter"
        config = {
            "trees": [{"path": "/", "tree": "catalog", "args": arguments}],
            "media_types": {"BlueskyRun": {"application/json-seq": exporter}},
        }
        self._config.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")
        origin = json.dumps({**self._origin(), "database": database})
        (self._folder / "origin.json").write_text(origin, encoding="utf-8")


class Catalog:
    """Bring a Tiled backend in step with a store's journals, one process at a time."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._backend = EmbeddedTiled(store / "catalog")
        self._lock = FileLock(store / "catalog.lock")

    def catch_up(self, *, running: bool = True, rebuild: bool = False) -> Container:
        """Ingest each run that is missing or has changed, and return a client.

        A run that cannot be ingested is logged as an error and does not hold up the others.
        """
        try:
            with self._lock:
                if rebuild:
                    self._backend.erase()
                client = self._backend.connect()
                for run in list_runs(self._store):
                    if running or run.status != "running":
                        self._update(client, run)
        except Exception as error:
            raise OSError(
                f"cannot update the catalog in {self._store}: {_brief(error)}; the journals are "
                "not affected, and store.rebuild_catalog() makes it again from them"
            ) from error
        return client

    def close(self) -> None:
        """Disconnect; clients that were handed out stop working."""
        self._backend.close()

    def _update(self, client: Container, run: RunInfo) -> None:
        if not run.start:
            logger.error("Run %s is not in the catalog: %s", run.uid, run.reason)
            return
        path, receipt = journal_path(self._store, run.uid), self._backend.ledger / run.uid
        # Taken before the journal is read and recorded after the last write: whatever happens
        # in between, the run is done again rather than left short.
        state = f"{run.status} {path.stat().st_size}".encode()
        if receipt.exists() and receipt.read_bytes() == state:
            return
        receipt.unlink(missing_ok=True)
        notes: dict[str, Any] = {"status": run.status}

        def on_damage(problem: str) -> None:
            logger.error("The catalog has only part of run %s: %s", run.uid, problem)
            notes.update(status="damaged", reason=problem)

        try:
            ingest(client, run.uid, read_journal(path, on_damage=on_damage), notes)
        except Exception as error:
            logger.error("Run %s could not be put in the catalog: %s", run.uid, _brief(error))
        else:
            receipt.write_bytes(state)


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
