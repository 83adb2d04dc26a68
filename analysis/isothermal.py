"""Current against channel temperature at every bias point, fitted to static families."""

import numpy as np
import scipy

from .data import Floats
from .family import ambients
from .grid import Grid
from .heat import KELVIN
from .resistance import ThermalResistance, heated
from .results import InsufficientDataError

# Prior widths of the coefficients of ln(T)^0 to ln(T)^3: for ln I where the current is clear of the
# noise, and for I over its own size where it is not.
_CLEAR_PRIOR = np.array([1e4, 1e3, 1.0, 1.0])
_FAINT_PRIOR = np.array([1e4, 1.0, 0.1, 0.1])
_USUAL_EXPONENT = 2.0  # of current against absolute temperature, in magnitude
_FAR = 10.0  # K beyond the measured channel temperatures that counts as extrapolating


class TemperatureLaws:
    """One fit per bias point to the first `fitted` families of a grid.

    A further family in the grid is not fitted but moved along the fits. `order` is that of a
    polynomial in temperature; None stands for ln I against ln T.
    """

    def __init__(
        self,
        grid: Grid,
        fitted: int,
        rth: float | ThermalResistance,
        order: int | None,
        chuck_sigma: float,
    ) -> None:
        self._grid, self._fitted, self._rth, self._order = grid, fitted, rth, order
        ambient = np.array([family.temperature for family in grid.families])[:, None]
        self._channel = heated(rth, ambient, (grid.voltage * grid.current).clip(0))
        seen = np.isfinite(grid.current[:fitted])
        settings = np.array(ambients(grid.families[:fitted]))
        count = sum(seen[settings == setting].any(axis=0) for setting in np.unique(settings))
        self._known = count > (order or 1)
        current, sigma = np.nan_to_num(grid.current[:fitted]), grid.sigma[:fitted]
        channel = np.where(seen, self._channel[:fitted], ambient[:fitted])
        self._middle = channel.mean(axis=0)

        sign = np.sign(current.sum(axis=0))
        self._log = (
            ((sign * current > 5 * sigma) | ~seen).all(axis=0) & (order is None) & self._known
        )
        self._scale = np.where(self._log, sign, np.abs(current).max(axis=0) + sigma.max(axis=0))
        size = np.where(self._log & seen, np.abs(current), np.abs(self._scale))
        value = np.where(self._log, np.log(size), current / self._scale)
        # A chuck error misplaces a reading in temperature, which acts like noise on its current.
        drift = current * _USUAL_EXPONENT * chuck_sigma / (channel + KELVIN)
        weight = np.where(seen, size / np.hypot(sigma, drift), 0.0)
        prior = np.where(self._log[:, None], _CLEAR_PRIOR, _FAINT_PRIOR)
        if order is not None:
            prior = np.full((len(sign), order + 1), 1e4)

        design = (self._basis(channel) * weight[..., None]).transpose(1, 0, 2)
        ridge = prior[..., None] ** -2 * np.eye(prior.shape[1])
        self._covariance = np.linalg.inv(design.transpose(0, 2, 1) @ design + ridge)
        gain = self._covariance @ design.transpose(0, 2, 1) * weight.T[:, None, :]
        self._coefficients = np.einsum("pkf,fp->pk", gain, value)

    def predict(self, ambient: float, power: float) -> tuple[Floats, Floats]:
        """Return every point's current and its uncertainty with the channel heated by `power`."""
        target = np.full(len(self._middle), heated(self._rth, np.array(ambient), np.array(power)))
        current, basis = self._current(target), self._basis(target)
        sigma = np.sqrt(np.einsum("pk,pkl,pl->p", basis, self._covariance, basis).clip(0))
        sigma *= np.abs(np.where(self._log, current, self._scale))
        if len(self._channel) > self._fitted:
            current = current + self._grid.current[-1] - self._current(self._channel[-1])
            sigma = np.hypot(sigma, self._grid.sigma[-1])
        return np.where(self._known, current, np.nan), sigma

    def quiescent_power(self, ambient: float, gate: float, drain: float) -> float:
        """Solve P = Vds Id(Vgs, Vds, Ta + Rth P) for a bias within the measured curves."""
        if drain == 0:
            return 0.0
        grid, curves = self._grid, self._grid.curves()
        gates = np.array([grid.gate[columns[0]] for columns in curves])

        def excess(power: float) -> float:
            current = self.predict(ambient, power)[0]
            at = np.array(
                [np.interp(drain, grid.voltage[c], current[c], np.nan, np.nan) for c in curves]
            )
            known = np.isfinite(at)
            if not known.any() or not gates[known][0] <= gate <= gates[known][-1]:
                raise InsufficientDataError(
                    f"the quiescent bias ({gate:g}, {drain:g} V) lies outside the static curves; "
                    "give the target as a power"
                )
            if known.sum() > 1:
                across = scipy.interpolate.Akima1DInterpolator(
                    gates[known], at[known], method="makima"
                )
                return max(drain * float(across(gate)), 0.0) - power
            return max(drain * float(at[known][0]), 0.0) - power

        # A current that rises with heat can have a second, unstable solution; the first is meant.
        low, step = 0.0, excess(0.0) / 4
        while step and low < 40 * step:
            if excess(low + step) <= 0:
                return float(scipy.optimize.brentq(excess, low, low + step))
            low += step
        if step:
            raise InsufficientDataError("the quiescent bias has no steady power: it runs away")
        return 0.0

    def extrapolation(self, channel: float, points: np.ndarray) -> list[str]:
        """Warn where a channel temperature lies well outside those that the points had."""
        measured = self._channel[: self._fitted, points]
        coolest, hottest = np.nanmin(measured, 0), np.nanmax(measured, 0)
        return extrapolation_warning(channel, coolest, hottest, "points", "static curves")

    def _basis(self, channel: Floats) -> Floats:
        x, terms = (channel - self._middle) / 50, (self._order or 3) + 1
        if self._order is None:
            x = np.log((channel + KELVIN) / (self._middle + KELVIN))
        return np.asarray(x[..., None] ** np.arange(terms))

    def _law(self, channel: Floats) -> Floats:
        return np.asarray((self._basis(channel) * self._coefficients).sum(axis=-1))

    def _current(self, channel: Floats) -> Floats:
        law = self._law(channel)
        return np.asarray(self._scale * np.exp(law, where=self._log, out=law))


def extrapolation_warning(
    channel: float, coolest: Floats, hottest: Floats, items: str, measurement: str
) -> list[str]:
    """Warn of the items whose measured channel temperatures all lie far from the target's."""
    beyond = np.maximum(coolest - channel, channel - hottest)
    if not (beyond > _FAR).any():
        return []
    return [
        f"{(beyond > _FAR).sum()} of {len(beyond)} {items} are extrapolated in temperature, by up "
        f"to {beyond.max():.0f} K; {measurement} over a wider range of ambient would help"
    ]
