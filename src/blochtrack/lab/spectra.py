"""Power spectra of shots, and the lines in them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.special import fdtri, gammainccinv

_LONGEST, _SHORTEST = 4096, 32  # samples in a piece of Welch's estimate
_CHANCE = 1e-10  # that one bin of noise passes for a line
_MARGIN = 1.3  # for the error of the level beside a line
_FLANK = 1.3  # a single bin beside a line may be this much above the level, and count for nothing
_SIDEBANDS, _SIGMAS = 1.02, 6  # the power around a carrier, over that around its mirror image
TALL = 3  # a line over the level beside it, in raw values; a few jumps ripple their spectrum by 2
FEW_TURNS = 4  # of a carrier in a shot; a spectrum cannot show the sidebands of fewer
_PADDING = 4  # of a periodogram, whose peak is then nearly a parabola over three bins
_LOBE = 2  # bins on each side of a line, over which Hann's window spreads it
_NEAR = 12  # bins on each side of a coherent line, which give the level beside it
_NEIGHBOURS = 24  # of a peak on each side, summed over the shots
_STRONG = 0.005  # of the variance, in one bin
_FALSE_LINE = 1e-4  # about the chance that a shot of noise shows such a line


class Line(NamedTuple):
    frequency: float  # in cycles per sample
    power: float  # its share of the variance
    height: float  # of its peak over the level beside it


class Spectrum(NamedTuple):
    """Welch's estimate, in NumPy's order of frequencies. Unit white noise has the power 1."""

    power: np.ndarray
    pieces: int

    def chance_ratio(self) -> float:
        """What one bin of noise does not exceed, as a multiple of its mean."""
        return float(gammainccinv(self.pieces, _CHANCE) / self.pieces)

    def beside(self) -> np.ndarray:
        """The level around each bin: the higher of the medians on its two sides."""
        width = min(max(len(self.power) // 16, 4), 32)
        medians, shift = median_filter(self.power, 2 * width + 1, mode="wrap"), width + _LOBE + 1
        return np.maximum(np.roll(medians, shift), np.roll(medians, -shift)) + 1e-300

    def line(self, least: float, among: np.ndarray | bool = True) -> Line | None:
        """The highest line away from 0, if it is `least` times the level beside it."""
        size, level = len(self.power), self.beside()
        around = np.maximum(np.roll(self.power, 1), np.roll(self.power, -1))
        is_peak = (self.power >= around) & (abs(np.fft.fftfreq(size)) * size >= _LOBE) & among
        flanks = np.maximum(np.roll(self.power, _LOBE + 1), np.roll(self.power, -_LOBE - 1))
        heights = self.power / np.maximum(level, flanks / _FLANK) * is_peak
        if heights[top := int(np.argmax(heights))] < max(least, _MARGIN * self.chance_ratio()):
            return None
        lobe = self.power.take(range(top - _LOBE, top + _LOBE + 1), mode="wrap")
        before, peak, after = np.log(lobe[_LOBE - 1 : _LOBE + 2] + 1e-300)
        shift = (after - before) / (4 * peak - 2 * before - 2 * after + 1e-300)
        power = float((lobe - level[top]).sum()) / size
        return Line(
            float(np.fft.fftfreq(size)[top] + shift / size), max(power, 0), float(heights[top])
        )


def welch(values: np.ndarray, lengths: np.ndarray, longest: int = _LONGEST) -> Spectrum | None:
    """Of values[shot, sample] less their mean. It is None if the shots are too short."""
    size = min(int(np.median(lengths[lengths > 0])), longest)
    if size < min(_SHORTEST, longest):
        return None
    count = values.shape[1] // size
    whole = np.arange(1, count + 1) * size <= lengths[:, None]
    parts = values[:, : count * size].reshape(len(values), count, size)[whole]
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    parts = parts - parts.mean(dtype=np.result_type(parts, float))
    parts *= window / np.linalg.norm(window)
    is_complex = parts.dtype.kind == "c"
    transforms = (np.fft.fft if is_complex else np.fft.rfft)(parts).view(float)
    power = np.einsum("pf,pf->f", transforms, transforms).reshape(-1, 2).sum(axis=1) / len(parts)
    if not is_complex:
        power = np.append(power, power[(size - 1) // 2 : 0 : -1])
    return Spectrum(power, len(parts))


def _interpolate_peak(power: np.ndarray, top: int) -> float:
    """Where the parabola through the three points around `top` has its vertex."""
    before, peak, after = power[top - 1 : top + 2]
    shift = (after - before) / (4 * peak - 2 * before - 2 * after + 1e-300)
    return float(top + np.clip(shift, -0.5, 0.5))


def peak_frequency(values: np.ndarray) -> float:
    """Where the summed periodograms of real values[shot, sample] peak, in cycles per sample.

    They have no window, so that a line of few cycles stays as narrow as it can be.
    """
    size = _PADDING * values.shape[1]
    power = (np.abs(np.fft.rfft(values.astype(np.float32), size)) ** 2).sum(axis=0, dtype=float)
    return _interpolate_peak(power, 1 + int(power[1:-1].argmax())) / size


def coherent_line(values: np.ndarray) -> Line | None:
    """A line that keeps its phase throughout one long shot of nearly white, unit noise."""
    size = len(values)
    frequency = peak_frequency(values[None])
    turned = values * np.exp(-1j * math.tau * frequency * np.arange(size))
    power = np.abs(np.fft.fft(turned)) ** 2 / size
    beside = np.r_[power[_LOBE:_NEAR], power[1 - _NEAR : 1 - _LOBE]].mean()
    height = float(power[0] / max(beside, 1))
    if frequency * size < _NEAR or height < math.log(size / _FALSE_LINE):
        return None
    return Line(frequency, float(power[0] / size), height)


class Periodogram(NamedTuple):
    """The mean periodogram of shots, without a window, at `_PADDING` points in each bin.

    A line that keeps its phase throughout a shot has nulls at the neighbouring bins.
    """

    power: np.ndarray
    shots: int

    @property
    def neighbours(self) -> int:
        """The bins on each side of a peak that give the level beside it."""
        return max(_NEIGHBOURS // self.shots, 1)

    def heights(self, peaks: np.ndarray) -> np.ndarray:
        """The power at these points, over the higher of the levels on their two sides."""
        steps = _PADDING * np.arange(1, self.neighbours + 1)
        above = self.power.take(peaks[:, None] + steps, mode="clip").mean(axis=1)
        is_inside = (lower := peaks[:, None] - steps) >= _PADDING
        below = (self.power[lower * is_inside] * is_inside).sum(axis=1)
        # The lowest bins have no lower neighbour, and jumps or a drift rise there as 1/f².
        floor = np.median(self.power)
        risen = floor + (above - floor) * (1 + _PADDING / peaks) ** 2
        below = np.where(is_inside.any(axis=1), below / is_inside.sum(axis=1).clip(1), risen)
        return np.asarray(self.power[peaks] / (np.maximum(above, below) + 1e-300))

    def _line_at(self, peak: int) -> Line:
        [height] = self.heights(np.array([peak]))
        frequency = _interpolate_peak(self.power, peak) / (2 * len(self.power) - 2)
        return Line(frequency, float(_PADDING * self.power[peak] / self.power.sum()), float(height))

    def peak_near(self, frequency: float, width: float) -> Line:
        """The highest point within that many cycles per sample of a frequency."""
        ends = np.array([frequency - width, frequency + width]) * (2 * len(self.power) - 2)
        low, high = np.rint(ends).astype(int).clip(1, len(self.power) - 2)
        return self._line_at(low + int(self.power[low : high + 1].argmax()))

    def narrowest_peak(self, least: float) -> Line | None:
        """The highest of the peaks that hold much of the variance, if it stands out enough."""
        from scipy.signal import find_peaks  # slow to import, and only a fit needs it

        peaks, _ = find_peaks(self.power, _STRONG * self.power.sum() / _PADDING)
        peaks = peaks[peaks >= _PADDING * (1 if self.neighbours == 1 else _LOBE)]
        chance = fdtri(2 * self.shots, 2 * self.shots * self.neighbours, 1 - _FALSE_LINE)
        heights = self.heights(peaks)
        if heights.max(initial=0) < max(least, chance):
            return None
        return self._line_at(peaks[heights.argmax()])


def periodogram(values: np.ndarray, valid: np.ndarray) -> Periodogram:
    """Of values[shot, sample] less each shot's mean. I and Q count by their strongest axis."""
    counts = valid.sum(axis=1, keepdims=True)
    values = (values - (values * valid).sum(axis=1, keepdims=True) / counts.clip(1)) * valid
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    scale = np.abs(values).max() + 1e-300  # so that single precision holds values in any unit
    transforms = [rfft((x / scale).astype(np.float32), _PADDING * x.shape[1]) for x in parts]
    powers = [(np.abs(x) ** 2).sum(axis=0, dtype=float) for x in transforms]
    power = powers[0]
    if len(parts) == 2:  # the larger eigenvalue of the cross-spectral matrix
        cross = (transforms[0] * transforms[1].conj()).real.sum(axis=0, dtype=float)
        power = (powers[0] + powers[1]) / 2 + np.hypot((powers[0] - powers[1]) / 2, cross)
    return Periodogram(power, max(int(counts.sum() / values.shape[1]), 1))


def tone(
    values: np.ndarray, valid: np.ndarray, frequency: float, chirps: bool = True
) -> np.ndarray:
    """The part of values[shot, sample] at ±frequency, with each shot's amplitude and chirp."""
    t = np.arange(values.shape[1])
    waves = np.stack([np.cos(math.tau * frequency * t), np.sin(math.tau * frequency * t)])
    basis = np.vstack([np.ones(len(t)), waves, chirps * waves * (t / len(t) - 0.5)])
    gram = np.stack([(valid * row) @ basis.T for row in basis], axis=1) + 1e-9 * np.eye(5)
    weights = np.linalg.solve(gram, ((values * valid) @ basis.T)[:, :, None])[:, :, 0]
    return np.asarray(weights[:, 1:] @ basis[1:])


def one_sided_line(values: np.ndarray, lengths: np.ndarray) -> Line | None:
    """A line of complex values that its mirror image lacks. A signal on a line has none."""
    if not (spectrum := welch(values, lengths)):
        return None
    mirrored = np.roll(spectrum.power[::-1], 1)
    limit = max(2, spectrum.chance_ratio() ** 2)
    return spectrum.line(1.5, among=spectrum.power > limit * mirrored)


def turns(values: np.ndarray, valid: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether complex values have a one-sided line with sidebands, which a mere spur lacks."""
    if not (line := one_sided_line(values, lengths)):
        return False
    if not (rest := welch(values - tone(values, valid, line.frequency) * valid, lengths)):
        return False
    size = len(rest.power)
    for width in 2 * _LOBE, max(size // 16, 2 * _LOBE):
        band = round(line.frequency * size) + np.arange(-width, width + 1)
        ratio = rest.power[band % size].sum() / (rest.power[-band % size].sum() + 1e-300)
        if ratio > _SIDEBANDS + _SIGMAS * math.sqrt(2 / (rest.pieces * width)):
            return True
    return False
