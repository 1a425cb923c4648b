"""The paper's claims in its own order, each set against what the experiments found.

Times are in units of tau_meas. `results` maps a result's name to its numbers, which are pairs of a
value and its standard error unless the experiment says otherwise.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from blochtrack.qubit.theory import purity
from blochtrack.sweep.kinds.claims.lab import difference
from blochtrack.sweep.kinds.claims.monitoring import CORRELATOR_ETA, NARROW, SMALL_ETAS, WIDE
from blochtrack.sweep.kinds.claims.verdicts import Claim

ResultByName = dict[str, Any]
_CHI = "Chi-squared per degree of freedom of the simulated histogram."


def _claim(text: str, paper: float, value: Any, **options: Any) -> Claim:
    return Claim(text, paper, float(value[0]), float(value[1]), **options)


def _ensemble(results: ResultByName) -> Iterator[Claim]:
    note = "At eta = 0.5, from a pure state."
    text = "The mean state decays at the rate 2 Gamma"
    yield _claim(text, 2, results["decay"], resolution=0.2, note=note)
    text = "The ensemble decays equally fast along an axis and a diagonal"
    note = "The difference of the rates."
    yield _claim(text, 0, results["decay_anisotropy"], resolution=0.2, note=note)
    note = "The mean of nx^4 + ny^4 + nz^4 over the states' directions; 1 if they lay on the axes."
    text = "Three identical detectors prefer no direction of the state"
    yield _claim(text, 0.6, results["fourth_moment"], resolution=0.02, note=note)
    simulated = f"{results['kernel'][0]:.4f}"
    note = f"The equation's mean purity less the simulation's {simulated}, from 0.25, at t = 0.15."
    for number, name in (4, "Stratonovich"), (5, "Ito"), (6, "radial"):
        text = f"The {name} Eq. {number} agrees with the simulation"
        yield _claim(text, 0, results[f"eq{number}"], resolution=0.02, note=note)
    note = "The largest |1 - P| of all trajectories."
    yield _claim("A pure state stays pure at eta = 1", 0, results["impurity"], note=note)
    note = "V / t, from the mean cosine of the angle."
    text = "Under three ideal detectors a pure state diffuses with the variance V = 2 t"
    yield _claim(text, 2, results["variance_rate"], resolution=0.2, note=note)
    text = "The angle by which a pure state diffuses follows the Legendre series"
    yield _claim(text, 1, results["legendre"], note=_CHI)


def _purity(results: ResultByName) -> Iterator[Claim]:
    text = "The purity follows the Fokker-Planck equation"
    yield _claim(text, 1, results["fokker_planck"], note=f"{_CHI} At eta = 0.5 and t = 0.5.")
    note = "The total variation distance at t = 10; the solver is good to 1e-5."
    text = "The Fokker-Planck solution tends to Eq. 7"
    yield Claim(text, 0, results["limit"][0], 2.5e-6, note=note)
    yield _claim("The stationary purity follows Eq. 7", 1, results["stationary"], note=_CHI)
    rate = float(purity.purification_rate(0.36, 0.5))
    note = "At P = 0.36 and eta = 0.5."
    yield _claim("The purification rate is Eq. 8", rate, results["rate"], resolution=0.2, note=note)
    text = "Three detectors purify 3 times as fast as one, averaged over directions"
    yield _claim(text, 3, results["speed_up"], resolution=0.3, note="At P = 0.36 and eta = 1.")
    text = "The stationary mean purity lies above the naive fixed point"
    note = f"At eta = 0.5. Eq. 7 gives {purity.stationary(0.5).purity[0]:.5f}."
    yield _claim(
        text,
        purity.naive_fixed_point(0.5),
        results["stationary_purity"],
        relation="greater",
        note=note,
    )
    simulated = dict(zip(SMALL_ETAS, results["length"].reshape(-1, 2), strict=True))
    for eta, printed in (0.5, 0.732), (0.1, 0.348):
        exact = float(purity.stationary(eta).length[0])
        note = f"Eq. 7 gives {exact:.5f}, and the paper prints {printed}."
        if round(exact, 3) != printed == math.floor(1000 * exact) / 1000:
            note += " It has cut the digits off instead of rounding them."
        yield Claim(f"<r> = {printed} at eta = {eta}", printed, exact, digit=1e-3, note=note)
        text = f"The simulated <r> at eta = {eta} is that of Eq. 7"
        yield _claim(text, exact, simulated[eta], resolution=0.01)


def _windows(results: ResultByName) -> Iterator[Claim]:
    printed = ("exponential", 0.6, 0.94), ("rectangular", 0.9, 0.87)
    for (name, tau, fidelity), peak, best in zip(
        printed, results["peaks"].reshape(-1, 2), results["best_taus"], strict=True
    ):
        text = f"The {name} window has F = {fidelity} at tau = {tau}"
        yield _claim(text, fidelity, peak, digit=0.01)
        note = "The maximum of the exact formula."
        yield Claim(f"The {name} window is best at tau = {tau}", tau, best, digit=0.1, note=note)
    note = f"The largest F - <r> at the best tau, for eta in {SMALL_ETAS}."
    text = "A window's fidelity F does not exceed <r>"
    yield _claim(text, 0, results["excess"], relation="at most", resolution=0.01, note=note)
    fidelity, length, cosine = (
        results[n].reshape(-1, 2) for n in ("fidelity", "length", "cos_phi")
    )
    note = ", ".join(
        f"{c:.4f} at eta = {eta}" for c, eta in zip(cosine[:, 0], SMALL_ETAS, strict=True)
    )
    text = "The exponential window's <cos phi> tends to 1 at the best tau for small eta"
    yield _claim(text, 1, cosine[-1], digit=0.01, note=f"<cos phi> is {note}.")
    gap = difference(fidelity[1], (length[1, 0] * cosine[1, 0], length[1, 1]))
    text = (
        "The state's length r and the window's error phi are practically uncorrelated at small eta"
    )
    note = "F - <r><cos phi> at eta = 0.1."
    yield _claim(text, 0, gap, digit=0.01, note=note)


def _correlators(results: ResultByName) -> Iterator[Claim]:
    note = (
        f"The correlator's amplitude is the full 1, not <z^2> = {results['z_squared'][0]:.3f}, "
        f"because the noise is correlated with the later state."
    )
    text = "The correlator of u_z with the later z starts at 1"
    yield _claim(text, 1, results["amplitude"], resolution=0.2, note=note)
    text = "The correlator of u_z with the later z decays at the rate 1 / eta"
    note = f"At eta = {CORRELATOR_ETA}."
    yield _claim(text, 1 / CORRELATOR_ETA, results["correlator_rate"], resolution=0.5, note=note)
    for axis, value in zip("xy", results["vanishing"].reshape(-1, 2), strict=True):
        text = f"The correlator of u_z with the later {axis} vanishes"
        yield _claim(
            text, 0, value, resolution=0.1, note="The correlator's mean over lags up to 0.5."
        )


def _near_zero(values: np.ndarray, powers: range) -> tuple[float, float]:
    """The coefficient of the lowest power in a weighted fit of 1 - F on the narrow bins."""
    solver = np.linalg.pinv(np.array(NARROW)[:, None] ** np.array(powers) / values[:, 1:])[0]
    return float(solver @ ((1 - values[:, 0]) / values[:, 1])), float(np.linalg.norm(solver))


def _algorithms(results: ResultByName) -> Iterator[Claim]:
    narrow = results["narrow"].reshape(len(NARROW), 3, 2).swapaxes(0, 1)
    wide = dict(zip(WIDE, results["wide"].reshape(len(WIDE), 4, 2), strict=True))
    slopes = [_near_zero(values, range(1, 4)) for values in narrow]
    chord = 1 - wide[1.0][0, 0], wide[1.0][0, 1]
    note = (
        f"The printed 0.14 is a chord: (1 - F) / delta_t is {chord[0]:.3f} at delta_t = 1, "
        f"and the slope at 0 is {slopes[0][0]:.3f}."
    )
    text = "Algorithm 1 has F = 1 - 0.14 delta_t"
    yield _claim(f"{text} as delta_t tends to 0", 0.14, slopes[0], digit=0.01, note=note)
    yield _claim(f"{text} as a chord to delta_t = 1", 0.14, chord, digit=0.01, note=note)
    note = f"The difference of the slopes at 0, {slopes[1][0]:.3f} and {slopes[0][0]:.3f}."
    faster = difference(slopes[1], slopes[0])
    text = "Algorithm 2's F falls faster with delta_t than Algorithm 1's"
    yield _claim(text, 0, faster, relation="greater", note=note)
    for number, values in enumerate(narrow, 1):
        loss, error = _near_zero(values, range(4))
        text = f"Algorithm {number} tends to F = 1 on narrow bins"
        note = "A cubic through narrow bins, at 0."
        yield Claim(text, 1, 1 - loss, error, resolution=0.01, note=note)
    before, at_one = (difference(wide[width][3], wide[width][0]) for width in (0.9, 1.0))
    crossing = 1 - 0.1 * at_one[0] / (at_one[0] - before[0])
    text = "Algorithm 4 meets Algorithm 1 near delta_t = 1"
    note = f"They cross at {crossing:.2f}."
    yield _claim(text, 0, at_one, digit=0.01, note=f"The difference of the two F at 1. {note}")
    lead = min(difference(wide[w][3], other) for w in (1.5, 2.0) for other in wide[w][:3])
    note = "Algorithm 4's least lead over another algorithm, at delta_t = 1.5 and 2."
    text = "Beyond delta_t = 1, Algorithm 4 is the best of the four algorithms"
    yield _claim(text, 0, lead, relation="greater", note=note)
    note = "The largest change of F after t = 15 if Algorithms 1 to 3 start at the opposite pole."
    text = "The initial estimate of Algorithms 1 to 3 does not matter"
    yield _claim(text, 0, results["initial"], digit=0.01, note=note)


def _wei_nazarov(results: ResultByName) -> Iterator[Claim]:
    quartiles = results["quartiles"].reshape(-1, 2)
    rise = min(difference(after, before) for before, after in pairwise(quartiles))
    overlaps, cosines = (
        ", ".join(f"{value:.3f}" for value in values)
        for values in (quartiles[:, 0], results["quartile_cosines"])
    )
    text = "A larger integrated signal points closer to the state (Wei and Nazarov)"
    note = (
        f"The least rise of F between quartiles of the signal over t = 1 from the centre: "
        f"{overlaps}. The mean cosine of the angle alone is {cosines}."
    )
    yield _claim(text, 0, rise, relation="greater", note=note)


SECTIONS: tuple[Callable[[ResultByName], Iterator[Claim]], ...] = (
    _ensemble,
    _purity,
    _windows,
    _correlators,
    _algorithms,
    _wei_nazarov,
)
