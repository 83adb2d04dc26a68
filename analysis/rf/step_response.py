"""Filter traces with responses that are known only at some frequencies, however spaced.

The step response is a Fourier integral, taken in closed form over each stretch between two
frequencies. Unlike an inverse FFT it has no period, so a slow tail cannot wrap around.
"""

import math

import numpy as np

from ..data import Floats
from .data import Complex

_BEYOND = 30.0  # times the highest frequency, where the continued response has faded
_GROWTH = 0.02  # from one time of the step response to the next
_STRAIGHT = 0.03  # of the largest value: a change that a straight line may bridge
_NEAR_DC = 0.05  # of the bandwidth: the frequencies that tell the value at DC


def bandwidth(frequency: Floats, responses: Complex) -> float:
    """Return where the responses have together fallen by 3 dB for good, or the last frequency."""
    size = np.abs(responses).sum(axis=0)
    last = np.flatnonzero(size >= size[0] / math.sqrt(2))[-1]
    return float(frequency[min(last + 1, len(frequency) - 1)])


def transit_time(frequency: Floats, responses: Complex) -> float:
    """Return the strongest response's group delay over the upper half of the band."""
    strongest = responses[np.argmax(np.abs(responses).sum(axis=1))]
    top = slice(min(int(np.searchsorted(frequency, frequency[-1] / 2)), len(frequency) - 2), None)
    phase = np.unwrap(np.angle(strongest))
    slope = np.polyfit(frequency[top] / frequency[-1], phase[top], 1)[0] / frequency[-1]
    return max(float(-slope / (2 * np.pi)), 0.0)


def at_dc(frequency: Floats, responses: Complex) -> Floats:
    """Continue each response to zero frequency, where it is real and its magnitude is even."""
    lowest, first = frequency[0], responses[:, 0]
    count = max(int(np.searchsorted(frequency, 2 * lowest, "right")), 2)
    phase = np.unwrap(np.angle(responses[:, :count]))
    fit = np.polynomial.polynomial.polyfit
    angle = fit(frequency[:count] / frequency[count - 1], phase.T, 1)[0]
    # Near pinch-off a capacitor's feedthrough, which is imaginary, is all there is.
    turn = np.median((phase[:, 0] - angle)[np.abs(first) >= np.abs(first).max() / 2])
    level = (responses[:, :count] * np.exp(-1j * turn * frequency[:count] / (lowest or 1))).real
    if frequency[count - 1] < _NEAR_DC * bandwidth(frequency, responses):
        return np.asarray(level.mean(axis=1))
    return np.asarray(fit((frequency[:count] / frequency[count - 1]) ** 2, level.T, 1)[0])


def refined(frequency: Floats, responses: Complex, poles: Floats) -> tuple[Floats, Complex, Floats]:
    """Add frequencies until straight lines join them, given each response's main time constant.

    Also returns how far the responses jump from each given frequency to the next, as a fraction
    of the largest, beyond what that pole and a delay explain.
    """
    delay = transit_time(frequency, responses * (1 + 2j * np.pi * frequency * poles[:, None]))

    def trend(hertz: Floats) -> Complex:
        jw = 2j * np.pi * hertz
        return np.asarray(np.exp(-jw * delay) / (1 + jw * poles[:, None]))

    largest, flat = np.abs(responses).max() or 1.0, responses / trend(frequency)
    jumps = np.abs(np.diff(flat) * trend(frequency[1:])).max(axis=0) / largest
    counts = np.ceil(np.abs(np.diff(responses)).max(axis=0) / largest / _STRAIGHT).clip(1, 32)
    left = np.repeat(np.arange(len(counts)), counts.astype(int))
    width = np.diff(frequency)[left]
    place = np.arange(len(left)) - np.searchsorted(left, left)
    hertz = frequency[left] + width * place / counts[left]
    # A cubic through both ends and two more points, which would magnify noise if they were close.
    # Negative frequencies mirror the positive ones.
    axis, mirrored = np.append(-frequency[::-1], frequency), np.hstack([flat[:, ::-1].conj(), flat])
    before = np.searchsorted(axis, frequency[left] - width / 2) - 1
    after = np.searchsorted(axis, frequency[left + 1] + width / 2)
    earlier = np.maximum(np.searchsorted(axis, axis[before] - width / 2) - 1, 0)
    ends = left + len(frequency)
    four = np.array([before, ends, ends + 1, np.where(after < len(axis), after, earlier)])
    values = np.zeros((len(responses), len(hertz)), dtype=complex)
    for number, own in enumerate(four):
        others = axis[np.delete(four, number, axis=0)]
        values += mirrored[:, own] * np.prod((hertz - others) / (axis[own] - others), axis=0)
    dense = np.hstack([values * trend(hertz), responses[:, -1:]])
    return np.append(hertz, frequency[-1]), dense, jumps


def filtered(frequency: Floats, responses: Complex, traces: Floats, step: float) -> Floats:
    """Return the sum of each trace's change, passed through its own response.

    `responses` has a row for each row of `traces`. A trace is straight between its samples, which
    are `step` seconds apart, and rests before the first and after the last.
    """
    size, delay = traces.shape[1], transit_time(frequency, responses)
    times = _times(size * step + delay, frequency[-1])
    steps = _steps(frequency, responses * np.exp(2j * np.pi * frequency * delay), times)
    areas = np.cumsum(np.diff(times) * (steps[:, 1:] + steps[:, :-1]) / 2, axis=1)
    lags = np.arange(-size, size) * step - delay
    padded = 1 << (3 * size).bit_length()
    spectrum = np.zeros(padded // 2 + 1, complex)
    for area, trace in zip(areas, traces, strict=True):
        kernel = np.diff(np.interp(lags, times, np.append(0, area))) / step
        spectrum += np.fft.rfft(kernel, padded) * np.fft.rfft(np.diff(trace), padded)
    return np.fft.irfft(spectrum, padded)[size - 1 : 2 * size - 1]


def _times(longest: float, highest: float) -> Floats:
    """Return times of either sign, closest together near zero."""
    unit = 1 / (40 * highest * _GROWTH)
    count = math.ceil(math.log1p(longest / unit) / _GROWTH)
    later = unit * np.expm1((np.arange(count + 1) + 0.5) * _GROWTH)
    return np.concatenate([-later[::-1], later])


def _steps(frequency: Floats, responses: Complex, times: Floats) -> Floats:
    """Return the step responses. In-band they are exact, so a cut-off band shows before zero."""
    highest, dc = frequency[-1], at_dc(frequency, responses)[:, None]
    known, values = frequency[frequency > 0], responses[:, frequency > 0]
    lowest = min(known[0], highest / 100) / 4
    count = math.ceil(60 * math.log10(_BEYOND * highest / lowest))
    nodes = np.union1d(known, np.geomspace(lowest, _BEYOND * highest, count))
    nodes = nodes[np.append(True, np.diff(nodes) > 1e-4 * nodes[1:])]
    inside = np.array([np.interp(nodes, known, row) for row in values - dc])
    # Below the band the real part is even in frequency, and the imaginary part odd.
    below = np.minimum(nodes / known[0], 1)
    inside = inside.real * below**2 + 1j * inside.imag * below
    fading = np.exp(-(((nodes - highest) / (3 * highest)) ** 2))
    outside = values[:, -1:] * fading * (highest / nodes) ** _slope(known, values) - dc
    # Taking out a smooth step of the same height leaves an integrand that is finite and fades.
    scale = 2 * highest
    rest = np.where(nodes <= highest, inside, outside) - dc * np.expm1(-((nodes / scale) ** 2))
    rest /= 2j * np.pi * nodes
    omega, rest = 2 * np.pi * np.append(0, nodes), np.hstack([rest[:, :1].real, rest])
    bends = np.diff(np.diff(rest) / np.diff(omega), prepend=0, append=0)
    # By parts, twice. The ends add nothing real, and the bends sum to zero.
    integral = np.empty((len(rest), len(times)))
    for part in np.array_split(np.arange(len(times)), 1 + len(times) * len(omega) // 2**20):
        phase = np.outer(omega, times[part])
        integral[:, part] = 2 * bends.real @ np.sin(phase / 2) ** 2 + bends.imag @ np.sin(phase)
    smooth = np.array([(1 + math.erf(np.pi * scale * time)) / 2 for time in times])
    return np.asarray(dc * smooth + integral / (np.pi * times**2))


def _slope(frequency: Floats, responses: Complex) -> float:
    """Return the power of frequency by which the responses fall over the last octave, 0 to 2."""
    size = np.abs(responses).sum(axis=0)
    ratio = np.interp(frequency[-1] / 2, frequency, size) / size[-1] if size[-1] else 4.0
    return float(np.log2(np.clip(ratio, 1, 4)))
