"""Keep the catalog up to date from a process of its own.

A thread would share the interpreter with the measurement for the seconds that Tiled takes to
import, and could not be stopped. The process is told only that there is news: it reads the
journals, so nothing queues up in memory and nothing is lost if it dies.
"""

import logging
import os
import subprocess
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

logger = logging.getLogger(__name__)

_NEWS, _FINISH = b".", b"q"
_SAFE = "The journals are not affected, and store.catalog() catches up."


class CatalogWriter:
    """The handle on one writing process. Its failures are logged as errors, never raised."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._process: subprocess.Popen[bytes] | None = None
        self._relay: threading.Thread | None = None

    def start(self) -> None:
        """Start the process, unless it is running."""
        if self._process and self._process.poll() is None:
            return
        self.finish(0)
        code = f"from {__name__} import serve; serve()"
        try:
            self._process = subprocess.Popen(
                # -P keeps a lab's own modules in the working folder from hiding Tiled's imports.
                [sys.executable, "-P", "-c", code, str(self._store)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                # Ctrl-C is meant for the RunEngine alone.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
                | getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
            )
        except OSError as error:
            logger.error("The catalog writer could not start: %s. %s", error, _SAFE)
            return
        self._relay = threading.Thread(target=_relay, args=[self._process.stdout], daemon=True)
        self._relay.start()

    def notify(self) -> None:
        """Say that a run has ended."""
        self._send(_NEWS)

    def finish(self, timeout: float) -> None:
        """Let the process catch up and end; after ``timeout`` seconds, end it."""
        if not (self._process and self._process.stdin and self._relay):
            return
        self._send(_FINISH)
        try:
            if code := self._process.wait(timeout):
                logger.error("The catalog writer ended with code %d. %s", code, _SAFE)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
            logger.error("The catalog was still behind after %g s. %s", timeout, _SAFE)
        self._process.stdin.close()
        self._relay.join(1.0)
        self._process = self._relay = None

    def _send(self, message: bytes) -> None:
        if self._process and self._process.stdin:
            with suppress(OSError):  # A dead writer is reported by `finish`.
                self._process.stdin.write(message)


def _relay(output: IO[bytes]) -> None:
    with output:
        for line in output:
            logger.error("Catalog writer: %s", line.decode(errors="replace").rstrip())


def serve() -> None:
    """Catch up at each message, and a last time when the parent asks for it or dies."""
    if hasattr(os, "nice"):
        os.nice(5)
    from .catalog import Catalog

    logging.basicConfig(format="%(message)s")
    try:
        catalog = Catalog(Path(sys.argv[1]))
    except ValueError as error:
        sys.exit(str(error))
    with closing(catalog):
        message = _NEWS
        while True:
            try:
                catalog.catch_up(running=False)
            except OSError as error:
                logger.error("%s", error)
            if not message or _FINISH in message:
                break
            message = os.read(sys.stdin.fileno(), 65536)
    # Everything is closed, and the user is waiting: unloading Tiled would take another second.
    os._exit(0)
