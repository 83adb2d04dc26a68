"""Any analysis as a bluesky callback."""

import logging
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import xarray as xr

from .recorder import Document, IVRecorder
from .results import InsufficientDataError

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class LiveAnalysis(IVRecorder, Generic[_T]):
    """A callback that applies an analysis to all the runs it has seen.

    It sees nothing but documents, so replaying stored runs into it gives the live result exactly.

    Parameters
    ----------
    analysis
        A function whose first argument is IV data, such as `thermal_resistance`.
    *args, **options
        Its further arguments.
    waveform
        Give the analysis the latest oscilloscope capture instead, as `transient_time_constants`
        needs.
    s_parameters
        Give the analysis the runs' S-parameters instead.
    on_result
        Called with the result at the end of each run, once the data supports one. A failure of the
        analysis or of this function is logged, and never fails the measurement.
    """

    def __init__(
        self,
        analysis: Callable[..., _T],
        *args: Any,
        waveform: bool = False,
        s_parameters: bool = False,
        on_result: Callable[[_T], object] | None = None,
        **options: Any,
    ) -> None:
        if waveform and s_parameters:
            raise ValueError("an analysis takes either a waveform or S-parameters, not both")
        self._analyse: Callable[[], _T] = lambda: analysis(self._input(), *args, **options)
        self._of_waveform, self._of_s = waveform, s_parameters
        self._on_result = on_result
        super().__init__()

    def clear(self) -> None:
        """Forget every run seen so far."""
        super().clear()
        self._results: list[_T] = []

    def __call__(self, name: str, doc: Document) -> None:
        """Take one document."""
        super().__call__(name, doc)
        if name in ("event", "event_page"):
            self._results.clear()
        elif name == "stop" and self._on_result and not self._results:
            try:
                self._on_result(self.result)
            except InsufficientDataError as error:
                _log.info("no result yet: %s", error)
            except Exception:
                _log.exception("a live analysis failed; the measurement goes on")

    @property
    def result(self) -> _T:
        """The analysis of the data so far; raises `InsufficientDataError` until there is enough."""
        if not self._results:
            self._results.append(self._analyse())
        return self._results[0]

    def _input(self) -> xr.Dataset:
        if self._of_s:
            return self.s_data
        if not self._of_waveform:
            return self.data
        if not (waveforms := self.waveforms):
            raise InsufficientDataError("these runs hold no oscilloscope capture")
        return waveforms[-1]
