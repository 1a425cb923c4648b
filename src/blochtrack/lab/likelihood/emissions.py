"""What a sample is, given the level of a qubit that only jumps.

For two levels a sample acts only through the ratio of its two densities. So any kind of noise can
be mapped onto the Gaussian sample with the same ratio, and every filter stays as it is. The levels
are those of u = -1 and u = +1, in that order.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from blochtrack.lab.records.options import Reading, named
from blochtrack.support.errors import InputError

_LEVELS = np.array([-1.0, 1.0])
_SUREST = 60.0  # of a sample's log ratio; no chain keeps odds against a jump that outweigh it
_FEWEST = 50  # samples, from which the kind of noise is judged
_MOST_STRAYS = 0.01  # of the samples, beside two values
_POISSON = 0.06  # by which the variance of counts may differ from their mean
_TAIL = 8  # spreads, and as many counts, beyond which a count is a glitch


class Scale(NamedTuple):
    """A raw value is offset + gain u. Gaussian noise has the variance 1 / strength in u."""

    offset: float
    gain: float
    strength: float  # dt / tau_meas


@dataclass(frozen=True, kw_only=True)
class Emission(ABC):
    mapping_error: float = 0.0  # the probability that a sample shows the other level

    is_discrete: ClassVar[bool] = True  # then a sample has a probability, and no density

    @abstractmethod
    def _log_densities(self, u: np.ndarray, scale: Scale) -> tuple[Any, Any]:
        """Give those of the two levels, without the mapping error."""

    @abstractmethod
    def _moments(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give the two levels' means and variances of u, without the mapping error."""

    @property
    def is_plain(self) -> bool:
        """Tell whether it is the Gaussian noise that the filters assume."""
        return False

    def check(self, scale: Scale) -> None:
        """Raise an InputError if the scale makes no such noise."""
        self._moments(scale)

    def strays(self, raw: np.ndarray) -> np.ndarray | None:
        """Mark the raw values that it cannot give, if there can be any."""
        return None

    def mirrored(self) -> Self:
        """Give the same noise for a u of the opposite sign."""
        return self

    def options(self) -> dict[str, Any]:
        """Give the reading options that state it."""
        return {"mapping_error": self.mapping_error} if self.mapping_error else {}

    def log_densities(self, u: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give those of the samples under each of the two levels."""
        down, up = self._log_densities(u, scale)
        if not self.mapping_error:
            return down, up
        right, wrong = math.log1p(-self.mapping_error), math.log(self.mapping_error)
        return np.logaddexp(right + down, wrong + up), np.logaddexp(wrong + down, right + up)

    def as_gaussian(self, u: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give the Gaussian samples that say the same, and what each adds to its log density."""
        down, up = self.log_densities(u, scale)
        seen = np.clip(up - down, -_SUREST, _SUREST) / (2 * scale.strength)
        nearer = math.log(scale.strength / math.tau) - scale.strength * (np.abs(seen) - 1) ** 2
        return seen, np.maximum(up, down) - nearer / 2

    def innovations(self, u: np.ndarray, signal: np.ndarray, scale: Scale) -> np.ndarray:
        """Standardise each sample, where `signal` is the mean of the level ±1 before it is seen."""
        means, variances = self._moments(scale)
        up = (1 + (1 - 2 * self.mapping_error) * signal) / 2
        variance = (1 - up) * variances[0] + up * variances[1] + up * (1 - up) * np.ptp(means) ** 2
        return np.asarray((u - means[0] - up * (means[1] - means[0])) / np.sqrt(variance + 1e-9))


@dataclass(frozen=True, kw_only=True)
class Gaussian(Emission):
    """Noise whose two spreads have the geometric mean that tau_meas gives."""

    noise_ratio: float = 1.0

    is_discrete: ClassVar[bool] = False

    @property
    def is_plain(self) -> bool:
        """Tell whether both levels have one spread, and no sample is mapped wrongly."""
        return self.noise_ratio == 1 and not self.mapping_error

    def _moments(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give the levels ±1 and their variances."""
        return _LEVELS, self.noise_ratio**_LEVELS / scale.strength

    def _log_densities(self, u: np.ndarray, scale: Scale) -> tuple[Any, Any]:
        """Give the two normal densities."""
        down, up = (
            -((u - mean) ** 2 / variance + math.log(math.tau * variance)) / 2
            for mean, variance in zip(*self._moments(scale), strict=True)
        )
        return down, up

    def mirrored(self) -> Self:
        """Exchange the two spreads."""
        return replace(self, noise_ratio=1 / self.noise_ratio)

    def options(self) -> dict[str, Any]:
        """Add the ratio of the spreads, unless it is 1."""
        of_ratio = {} if self.noise_ratio == 1 else {"noise_ratio": self.noise_ratio}
        return super().options() | of_ratio


@dataclass(frozen=True, kw_only=True)
class Bits(Emission):
    """Two values. The offset and tau_meas give them their ratios, and so the two error rates."""

    values: tuple[float, float]  # raw

    def _in_u(self, scale: Scale) -> np.ndarray:
        """Calibrate the two values, the lower first."""
        return np.sort((np.array(self.values) - scale.offset) / scale.gain)

    def log_probabilities(self, scale: Scale) -> np.ndarray:
        """Give [value, level], with the lower value of u first."""
        low, high = 2 * scale.strength * self._in_u(scale)
        if not low < 0 < high:
            raise InputError("both values of the record speak for the same state.")
        wrong = -high + math.log(-math.expm1(low)) - math.log(-math.expm1(low - high))
        right = low + math.log(-math.expm1(-high)) - math.log(-math.expm1(low - high))
        return np.array([[right - low, right], [wrong, wrong + high]])

    def _log_densities(self, u: np.ndarray, scale: Scale) -> tuple[Any, Any]:
        """Look each sample's two probabilities up."""
        down, up = (np.where(u > 0, high, low) for low, high in self.log_probabilities(scale).T)
        return down, up

    def _moments(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give the moments of a choice between the two values."""
        (low, high), probabilities = self._in_u(scale), np.exp(self.log_probabilities(scale)[1])
        return low + probabilities * (high - low), probabilities * (1 - probabilities) * (
            high - low
        ) ** 2

    def strays(self, raw: np.ndarray) -> np.ndarray:
        """Mark what is neither of the two values."""
        return np.asarray((raw != self.values[0]) & (raw != self.values[1]))


@dataclass(frozen=True, kw_only=True)
class Counts(Emission):
    """Poisson's, with the means offset ± gain. tau_meas does not enter."""

    rebin: int = 1  # a raw value is the mean of so many counts

    def means(self, scale: Scale) -> np.ndarray:
        """Give the mean count at each level, or raise an InputError unless both are above 0."""
        if not scale.offset > abs(scale.gain):
            raise InputError(
                f"counts have the means {named('offset')} ± {named('gain')}, which must be above "
                f"0, not {scale.offset:g} ± {abs(scale.gain):g}. Correct them, or let a fit find "
                "them."
            )
        return self.rebin * (scale.offset + scale.gain * _LEVELS)

    def _moments(self, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """Give the levels ±1 and Poisson's variances."""
        return _LEVELS, self.means(scale) / (self.rebin * scale.gain) ** 2

    def _log_densities(self, u: np.ndarray, scale: Scale) -> tuple[Any, Any]:
        """Give Poisson's two probabilities."""
        from scipy.special import gammaln

        counts = np.rint(self.rebin * (scale.offset + scale.gain * u)).clip(0)
        ways = gammaln(counts + 1)
        down, up = (counts * math.log(mean) - mean - ways for mean in self.means(scale))
        return down, up

    def strays(self, raw: np.ndarray) -> np.ndarray:
        """Mark what is no whole number from 0 on."""
        counts = self.rebin * raw
        return np.asarray(np.abs(counts - np.rint(counts).clip(0)) > 1e-6)

    def glitch_limit(self, scale: Scale) -> float:
        """Give the |u| beyond which a count is far too high for either level."""
        bright = self.means(scale).max()
        return 1 + _TAIL * (math.sqrt(bright) + 1) / abs(self.rebin * scale.gain)

    def options(self) -> dict[str, Any]:
        """Add that the values are counts."""
        return super().options() | {"emission": "counts"}


def stated_emission(options: Reading) -> Emission:
    """Build the emission that the reading options state."""
    if options.emission != "counts":
        return Gaussian(mapping_error=options.mapping_error, noise_ratio=options.noise_ratio)
    filters = options.whitening, options.baseline, options.highpass
    if options.noise_ratio != 1 or any(any(terms or ()) for terms in filters):
        raise InputError(
            f"counts have a noise of their own, so they take no {named('noise_ratio')}, "
            f"{named('whitening')}, {named('highpass')} or {named('baseline')}. Leave those out."
        )
    return Counts(mapping_error=options.mapping_error, rebin=options.rebin)


def find_bits(raw: np.ndarray, mapping_error: float = 0.0) -> Bits | None:
    """Find the two values that nearly all of these real samples take, if there are such."""
    if len(raw) <= _FEWEST or len(np.unique(raw[:1000])) > 2 + _MOST_STRAYS * 2000:
        return None
    values, counts = np.unique(raw, return_counts=True)
    commonest = np.sort(np.argsort(counts)[-2:])
    if len(values) < 2 or (strays := len(raw) - counts[commonest].sum()) > _MOST_STRAYS * len(raw):
        return None
    low, high = values[commonest].tolist()
    twos = len(raw) * (counts[commonest[1]] / len(raw)) ** 2 / 2  # that faint counts would have
    if (low, high) == (0, 1) and strays > twos / 3 and not Counts().strays(raw).any():
        return None
    return Bits(values=(low, high), mapping_error=mapping_error)


def find_counts(raw: np.ndarray, rebin: int, mapping_error: float = 0.0) -> Counts | None:
    """Find whether these real samples, in their order, have the noise of counts.

    Given their sum, two counts of one mean are binomial. So their squared difference over that sum
    has the mean 1, at the dark level as at the bright one.
    """
    emission = Counts(mapping_error=mapping_error, rebin=rebin)
    if len(raw) <= _FEWEST or emission.strays(raw).mean() > _MOST_STRAYS:
        return None
    first, second = rebin * raw[:-1:2], rebin * raw[1::2]
    sums = first + second
    ratios, sums = (first - second)[sums > 1] ** 2 / sums[sums > 1], sums[sums > 1]
    if not len(sums):
        return None
    for half in np.array_split(ratios[np.argsort(sums, kind="stable")], min(2, len(sums))):
        half = half[half < _TAIL * 2]  # without the jumps
        if not len(half) or abs(half.mean() - 1) > max(_POISSON, 4 * math.sqrt(2 / len(half))):
            return None
    return emission
