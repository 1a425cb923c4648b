"""The Lindblad and measurement superoperators of a setup, as 4×4 matrices.

They act on the unnormalised state (x, y, z, p), whose Bloch vector is (x, y, z) / p. A generator G
has the unit 1 / time, and gives the propagator exp(G t).
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blochtrack.qubit.model.detectors import AnyDetector, Detector
from blochtrack.qubit.model.noise import DRIVES, RATES
from blochtrack.qubit.model.setup import Setup, cross_matrix, dephasing_matrix, qubit_generator
from blochtrack.qubit.model.timeline import Pieces, drive, edges
from blochtrack.support.errors import InputError


def _emission(rate: float) -> np.ndarray:
    return rate * np.array([[-0.5, 0, 0, 0], [0, -0.5, 0, 0], [0, 0, -1, -1], [0, 0, 0, 0]])


def drive_generator(setup: Setup) -> np.ndarray:
    matrix = np.zeros((4, 4))
    matrix[:3, :3] = cross_matrix(setup.rabi)
    return matrix


def noise_generator(name: str) -> np.ndarray:
    """What a unit of noise on a component of the drive, or on a rate, adds to the generator."""
    if name in DRIVES:
        return np.pad(cross_matrix(np.eye(3)[DRIVES.index(name)]), (0, 1))
    mirror = np.diag([1, 1, -1 if name == "rate_up" else 1, 1])
    return np.asarray(mirror @ _emission(1) @ mirror)


def drift_generator(setup: Setup) -> np.ndarray:
    """The drive, T_φ, and T1 less the emission that detectors collect."""
    collected = sum(d.eta for d in setup.detectors if not isinstance(d, Detector))
    return qubit_generator(setup) - _emission(min(collected, 1) * setup.decay)


def unmonitored_generator(setup: Setup) -> np.ndarray:
    """All that leaves no trace in the record: the drift and each detector's γ."""
    matrix = drift_generator(setup)
    for detector in (d for d in setup.detectors if isinstance(d, Detector)):
        matrix[:3, :3] += dephasing_matrix(detector.axis, detector.gamma)
    return matrix


def ensemble_generator(setup: Setup) -> np.ndarray:
    """The Lindblad generator L of the mean state."""
    matrix = qubit_generator(setup)
    for detector in (d for d in setup.detectors if isinstance(d, Detector)):
        matrix[:3, :3] += dephasing_matrix(
            detector.axis, 1 / (2 * detector.eta * detector.tau_meas)
        )
    return matrix


def stationary_mean(setup: Setup) -> np.ndarray:
    """For a setup that conserves no component."""
    matrix = ensemble_generator(setup)
    return np.linalg.solve(matrix[:3, :3], -matrix[:3, 3])


def backaction_generator(detector: AnyDetector) -> np.ndarray:
    """The change of the unnormalised state per unit of y = ∫u dt / tau_meas."""
    matrix = np.zeros((4, 4))
    matrix[:3, :3] = detector.phase_backaction * cross_matrix(detector.axis)
    matrix[:3, 3] = matrix[3, :3] = detector.axis
    if not isinstance(detector, Detector):
        matrix[:3, 2], matrix[2, :3] = matrix[:3, 3], -matrix[:3, 3]
    return matrix


def propagator(generator: np.ndarray, time: float) -> np.ndarray:
    """exp(generator × time), for a generator that keeps states in the Bloch ball."""
    from scipy.linalg import expm  # slow to import, and planning never needs it

    with np.errstate(all="ignore"):
        matrix = np.asarray(expm(generator * time))
    if not np.isfinite(matrix).all():
        raise InputError(
            f"the setup has a rate of {np.abs(generator).max():.3g}, far too fast for a step of "
            f"about {time:.3g}. Check that rabi, t1, t_phi and dt are in one unit."
        )
    matrix[:3] /= max(np.linalg.norm(matrix[:3, :3], 2), 1)  # rounding must not stretch the ball
    return matrix


def evolution(generator: Callable[[Setup], np.ndarray], pieces: Pieces, time: float) -> np.ndarray:
    """The time-ordered propagator of a generator such as `drift_generator` over an interval."""
    matrix = np.eye(4)
    for fraction, setup in pieces:
        if (rates := generator(setup)).any():
            matrix = propagator(rates, fraction * time) @ matrix
    return matrix


class Rates(NamedTuple):
    """The inverse time scales of a setup."""

    measurement: float  # Σ 1/tau_meas
    dephasing: float  # the fastest decay of the mean state
    rabi: float  # the strongest drive at any time
    slowest: float  # at which the initial state is forgotten, or 0 if nothing decays
    conserved: bool  # whether the mean state keeps a component for ever
    cavity: float = 0.0  # the cavity's rate, which a step has to resolve as finely as the others
    noise: float = 0.0  # likewise

    @property
    def of_the_qubit(self) -> float:
        return max(self.measurement / 3, self.dephasing, self.rabi)

    @property
    def fastest(self) -> float:
        return max(self.of_the_qubit, self.cavity, self.noise)


def _slowest_decay(block: np.ndarray) -> tuple[float, bool]:
    """Give the slowest rate at which a component decays, and whether one is conserved."""
    decays = -np.linalg.eigvals(block).real
    decaying = decays[decays > 1e-13 * np.abs(block).max()]
    return float(min(decaying, default=math.inf)), len(decaying) < 3


def _rates_under_noise(setup: Setup) -> Rates:
    """Noise brings rates to resolve, and may slowly relax what would else be conserved."""
    quiet = rates(setup.without_noise())
    block = ensemble_generator(setup)[:3, :3]
    fastest = [0.0]
    detuning = 0.0
    for name, term in setup.terms:
        fastest.append(term.angular_frequency if term.size else 0.0)
        if name in DRIVES and term.size:
            spread = math.sqrt(term.variance)
            detuning += term.mean + 2 * spread * spread / (spread + term.rate)  # motional narrowing
            width = quiet.dephasing + term.rate + spread
            rate = (term.variance + term.mean**2) * width / (width**2 + term.angular_frequency**2)
            block = block + dephasing_matrix(np.eye(3)[DRIVES.index(name)], rate)
        elif name in RATES and term.size:
            fastest.append(term.size)
            waiting = (term.time or 0.0) * term.size / term.mean  # until it is on
            block = block + noise_generator(name)[:3, :3] / (1 / term.mean + waiting)
    decay, conserved = _slowest_decay(block)
    slowest = min(decay, quiet.slowest or math.inf) if quiet.conserved else quiet.slowest
    if setup.leakage and setup.leaks:
        fastest.append(setup.leakage.rate)
        slowest = min(slowest or math.inf, setup.leakage.return_rate + setup.leakage.rate / 2)
    return quiet._replace(
        slowest=slowest if slowest < math.inf else 0.0,
        conserved=conserved,
        noise=max(*fastest, math.hypot(quiet.rabi, detuning)),
    )


@lru_cache(maxsize=256)
def rates(setup: Setup) -> Rates:
    if setup.is_noisy:
        return _rates_under_noise(setup)
    block = ensemble_generator(setup)[:3, :3]
    measurement = sum(1 / tau for tau in setup.tau_meas)
    dephasing = float(np.linalg.eigvalsh(-(block + block.T) / 2).max())
    slowest, conserved = _slowest_decay(block)
    if conserved and measurement:  # collapse settles it, and 1 - |z| falls as exp(-t / 2 tau_meas)
        slowest = min(slowest, measurement / 2)
    slowest = slowest if slowest < math.inf else 0.0
    rabi = max(math.hypot(*drive(setup, time)) for time in (math.inf, *edges(setup)))
    if not (cavity := setup.cavity):
        return Rates(measurement, dephasing, rabi, slowest, conserved)
    # A cavity passes a signal at the drive's frequency less, so the qubit forgets more slowly.
    transmission = 1 / (1 + (2 * (rabi + abs(cavity.chi)) / cavity.linewidth) ** 2)
    slowest = min(slowest * transmission, cavity.linewidth / 4)
    return Rates(
        measurement, dephasing, rabi, slowest, conserved, max(cavity.linewidth / 4, abs(cavity.chi))
    )
