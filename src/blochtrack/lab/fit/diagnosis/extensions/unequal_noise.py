"""Noise whose size depends on the state."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.significance import net_gain
from blochtrack.lab.likelihood.emissions import Gaussian
from blochtrack.lab.likelihood.jumps import is_qnd

_WEAK = 1.5  # from this noise on, a sample's innovation is all but its noise
_APART = 0.3  # of the predicted signal, from where a sample counts for one state
_FEWEST = 100  # samples of each state
_SHORT = 5  # samples in T1
_REMEDY = Remedy("a noise of its own at each level", {"free": ["noise_ratio"]})


def _noise_by_state(d: Diagnostics, k: int) -> Iterator[tuple[np.ndarray, float]]:
    """Yield for each state the noise of its samples, and how nearly the qubit is in it."""
    if is_qnd(d.setup) and d.noise[k] < _WEAK:  # the innovations would count the jumps as noise
        u = d.values[:, :, k]
        sign = float(d.setup.detectors[k].axis[2])
        is_right = u * d.levels * sign > 0 if d.calibration else True
        yield from ((u[(d.levels == z) & is_right], z * sign) for z in (1, -1))
    elif d.is_exact:
        signal, innovations = d.signal(k), d.innovations[:, :, k].ravel()
        for is_there in signal > _APART, signal < -_APART:
            chosen = np.flatnonzero(d.valid & is_there)
            yield innovations[chosen], float(signal.take(chosen).sum() / max(len(chosen), 1))


def _propose_from_skewness(d: Diagnostics) -> Iterator[Extension]:
    """Ask for a trial where the visits are so short that they may be the noisier level's tail.

    The fit's levels then say nothing of the noise. The skewness promises a gain, and only a
    trial can find a harm.
    """
    if d.can_have_other_noise and d.can_free("noise_ratio") and d.origin and d.setup.t1:
        values = d.values[:, :, 0].ravel()[d.valid.ravel()]
        skewness = np.mean((values - values.mean()) ** 3) / values.std() ** 3
        gain = net_gain(d.count * min(skewness**2, 1) / 12, d.count)
        if gain and d.setup.t1 < _SHORT * d.origin.problem.record.dt:
            seen = f"The noise of {d.names([0])} is larger at one level, which passes for jumps."
            yield Extension("unequal_noise", seen, "", gain, 0, (_REMEDY,))


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Compare the noise at the two levels."""
    d, emission = d.settled, d.calibration.emission if d.calibration else Gaussian()
    is_equal = isinstance(emission, Gaussian) and emission.noise_ratio == 1
    yield from _propose_from_skewness(d) if is_equal else ()
    for k in range(len(d.noise) if is_equal else 0):
        groups = list(_noise_by_state(d, k))
        if not groups or min(len(noise) for noise, _ in groups) < _FEWEST:
            continue
        squares = [(noise - noise.mean()) ** 2 for noise, _ in groups]
        difference = squares[0].mean() - squares[1].mean()
        variance = sum(group.var() / len(group) for group in squares) + 1e-300
        slope = difference / (groups[0][1] - groups[1][1])
        middle = squares[0].mean() - slope * groups[0][1]
        ratio = math.sqrt(
            (middle + abs(slope)) / max(middle - abs(slope), 0.01 * abs(slope), 1e-300)
        )
        gain = net_gain(difference**2 / variance / 2, d.count)
        if gain and (size := harm.of_a_departure(math.log(ratio) / 2)) > harm.SLIGHT:
            seen = (
                f"The noise of {d.names([k])} is {ratio:.3g} times as large at u = "
                f"{np.sign(slope):+.0f} as at the other level, as when an amplifier saturates."
            )
            advice = "Lower the power."
            if d.can_have_other_noise and not d.is_fitted:
                advice = "Lower the power, or let `blochtrack fit` look for a model of that."
            remedies = (_REMEDY,) if d.can_have_other_noise and d.can_free("noise_ratio") else ()
            yield Extension("unequal_noise", seen, advice, gain, size, remedies)
