"""Power spectra of shots, and the lines in them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammainccinv

_LONGEST, _SHORTEST = 4096, 32  # samples in a piece of Welch's estimate
_CHANCE = 1e-10  # that one bin of noise passes for a line
_MARGIN = 1.3  # for the error of the level beside a line
_FLANK = 1.3  # a single bin beside a line may be this much above the level, and count for nothing
_SIDEBANDS, _SIGMAS = 1.02, 6  # the power around a carrier, over that around its mirror image
TALL = 3  # a line over the level beside it, in raw values; a few jumps ripple their spectrum by 2
_PADDING = 4  # of a periodogram, whose peak is then nearly a parabola over three bins
_LOBE = 2  # bins on each side of a line, over which Hann's window spreads it
_NEAR = 12  # bins on each side of a coherent line, which give the level beside it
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


def peak_frequency(values: np.ndarray) -> float:
    """Where the summed periodograms of real values[shot, sample] peak, in cycles per sample.

    They have no window, so that a line of few cycles stays as narrow as it can be.
    """
    size = _PADDING * values.shape[1]
    power = (np.abs(np.fft.rfft(values.astype(np.float32), size)) ** 2).sum(axis=0, dtype=float)
    top = 1 + int(power[1:-1].argmax())
    before, peak, after = power[top - 1 : top + 2]
    shift = (after - before) / (4 * peak - 2 * before - 2 * after + 1e-300)
    return float(top + np.clip(shift, -0.5, 0.5)) / size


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


def tone(values: np.ndarray, valid: np.ndarray, frequency: float) -> np.ndarray:
    """The part of values[shot, sample] at ±frequency, with each shot's amplitude and chirp."""
    t = np.arange(values.shape[1])
    waves = np.stack([np.cos(math.tau * frequency * t), np.sin(math.tau * frequency * t)])
    basis = np.vstack([np.ones(len(t)), waves, waves * (t / len(t) - 0.5)])
    gram = np.einsum("st,at,bt->sab", valid, basis, basis, optimize=True) + 1e-9 * np.eye(5)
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
