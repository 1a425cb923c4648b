"""Samples that lie far from every level, and the limits beyond which they are left out."""

import math
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration, Quadrature

_FAR, _NEAR = 7, 4.5  # spreads of the noise, which pass once in 4e11 and in 1.5e5 samples
_HEAVY = 0.25  # of what passes the near limit goes a spread further; a Gaussian's share is 0.006
_FEWEST_HEAVY = 8  # samples, from which that share is judged
_MOST = 0.02  # of all samples; more of them mean a wrong calibration
_FEWEST_SAMPLES = 200  # with fewer, nothing can be called rare
_STEPS = 50_000  # between neighbouring samples, from which the spread is taken
_FIRST = 2048  # samples of each shot, among which those steps lie
_RAW_LIMIT = 4  # half-widths of the values' bulk, which is 8 spreads of pure noise
_RARE_COUNTS, _TAIL_OF_COUNTS = 1e-3, 3  # their bright level may be rare, and has a long tail
_MAD = 0.6745  # the median of |x| for a standard normal x


def _is_a_level(u: np.ndarray, far: np.ndarray, spread: float) -> bool:
    """Tell whether the far samples stay at one value for a while, as a rare state does."""
    values = u[far]
    lasts = len(values) and 2 * (far[:, 1:] & far[:, :-1]).sum() > len(values)
    return bool(lasts and np.median(abs(values - np.median(values))) < 2 * spread)


def limit(u: np.ndarray, valid: np.ndarray, reach: float, noise: float) -> float:
    """Give the limit of |u[shot, sample]| whose signal goes up to `reach`.

    It is inf if none applies.
    """
    paired = valid[:, 1:_FIRST]
    shots = np.searchsorted(np.count_nonzero(paired, axis=1).cumsum(), _STEPS) + 1
    steps = np.abs(np.diff(u[:shots, :_FIRST])[paired[:shots]][:_STEPS])
    if (count := np.count_nonzero(valid)) < _FEWEST_SAMPLES or not len(steps):
        return math.inf
    median = float(np.partition(steps, len(steps) // 2)[len(steps) // 2])
    spread = max(noise, median / _MAD / math.sqrt(2))  # the setup may be wrong
    sizes = np.abs(u)
    tail = sizes[valid & (sizes > reach + _NEAR * spread)]
    is_heavy = (tail > reach + (_NEAR + 1) * spread).sum() >= max(_HEAVY * len(tail), _FEWEST_HEAVY)
    largest = reach + (_NEAR if is_heavy else _FAR) * spread
    if not (far := np.count_nonzero(tail > largest)):
        return largest
    is_signal = far > _MOST * count or _is_a_level(u, valid & (sizes > largest), spread)
    return math.inf if is_signal else largest


class Screen(NamedTuple):
    """Quadratures with limits, each of the raw values of one detector."""

    detectors: tuple[int, ...]
    calibration: Calibration

    @classmethod
    def of_raw(cls, values: np.ndarray, valid: np.ndarray, are_counts: bool = False) -> Self:
        """Screen what lies far outside the bulk of I or of Q, before anything is fitted."""
        detectors, quadratures, rare = [], [], _RARE_COUNTS if are_counts else _MOST
        angles = (0.0, math.pi / 2)[: 1 + (values.dtype.kind == "c")]
        for k, angle in product(range(values.shape[2]), angles):
            x = values[:, :, k].imag if angle else values[:, :, k].real
            low, high = np.quantile(x[valid], [rare, 1 - rare]).tolist()
            high += _TAIL_OF_COUNTS if are_counts else 0
            centre, width = (high + low) / 2, (high - low) / 2
            far = valid & (np.abs(x - centre) > _RAW_LIMIT * width)
            if width and not _is_a_level(x, far, width):
                detectors.append(k)
                quadratures.append(Quadrature(angle, centre, width))
        return cls(
            tuple(detectors), Calibration(tuple(quadratures), (_RAW_LIMIT,) * len(detectors))
        )

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """Mark [shot] of those with a glitch in values[shot, sample, I or Q], without a kernel."""
        is_beyond = np.zeros(len(values), bool)
        for quadrature, most in zip(
            self.calibration.quadratures, self.calibration.limits, strict=True
        ):
            part = values[:, :, int(quadrature.iq_angle > 0)]
            is_beyond |= (
                np.maximum(
                    part.max(axis=1) - quadrature.offset, quadrature.offset - part.min(axis=1)
                )
                > most * quadrature.gain
            )
        return is_beyond

    def far(self, values: np.ndarray, history: int = 0, start: int = 0) -> np.ndarray | None:
        """Mark [shot, sample] of the glitches in raw values from `start` on, after `history`."""
        if not self.detectors:
            return None
        is_all = self.detectors == tuple(range(values.shape[2]))
        raw = values if is_all else values[:, :, self.detectors]
        return self.calibration.beyond_limits(self.calibration.apply(raw, history, 1, start))
