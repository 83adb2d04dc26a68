"""An instrument whose work can be ended while it waits for a reply."""

from ..base import Instrument
from .link import Link


class Linked(Instrument):
    """Goes before a role among the bases of a driver that talks through ``_link``."""

    _link: Link

    def _end_job(self) -> None:
        if self._job is not None and not self._job.done:
            # A job that waits for a reply which never comes must not hold up a switch-off.
            self._job.cancel.set()
            self._link.urgently(lambda: None)
        super()._end_job()
