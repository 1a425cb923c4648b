"""Estimates of time, in seconds on one core. `benchmarks/estimates.py` checks them."""

from collections.abc import Sequence

import numpy as np

from blochtrack.qubit.estimators import Estimator
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.joint import coupling_of
from blochtrack.qubit.model.maps import ensemble_generator, rates, unmonitored_generator

NANOSECOND = 1e-9


def step(setup: Setup, lattice: bool = False) -> float:
    """Of one trajectory, with Gaussian outcomes or with the three of the cheaper step."""
    if setup.path_names:
        return step(setup.without_noise()) + NANOSECOND * (3 + 3 * len(setup.path_names))
    if coupling := coupling_of(setup):
        levels = coupling.levels
        return float(NANOSECOND * (levels**4 + 10 * len(setup.detectors) * levels**2))
    maps = 2 if any(setup.rabi) or setup.t1 or setup.t_phi or setup.pulses else 0
    maps += sum(np.max(d.axis) < 1 for d in setup.detectors)
    slower = sum(bool(d.phase_backaction) or not isinstance(d, Detector) for d in setup.detectors)
    outcomes = (2.1 * len(setup.detectors) + slower) * (0.17 if lattice else 1)
    return float(NANOSECOND * (0.5 + outcomes + 0.4 * maps))


def _unmonitored_fraction(setup: Setup) -> float:
    """Of the dephasing, which leaves no trace in the record."""
    total = np.trace(ensemble_generator(setup)) or 1
    return float(np.trace(unmonitored_generator(setup)) / total)


def variance_time(estimator: Estimator, width: float) -> float:
    """The variance of a time average of F, times the time. `width` is τ or Δt.

    One part follows the state's length, one is new in each bin, and one lasts as long as a window
    remembers. The estimators' constants were fitted to 9 or more setups.
    """
    slow, fast, saturation, power = estimator.scatter
    setup = estimator.setup
    r = rates(setup)
    lost = _unmonitored_fraction(setup)
    purity = 1 - 0.9 * lost
    length = slow * min(1, 4 * lost) * purity**0.5 / r.slowest
    fresh = fast * purity * width / (1 + saturation * width * r.measurement)
    lasting = estimator.lasting_scatter * purity**2 * width
    # The control variates gain most on frequent scorings, and where the estimate turns smoothly.
    most = (0.3, 1.0, 5.0)[min(len(setup.detectors), 3) - 1] if has_control(setup) else 0
    gain = 1 + most / (1 + (8 * estimator.dt * r.fastest) ** 2)
    return float((length + fresh + lasting) / len(setup.detectors) ** power / gain)


def noise_variance_time(setup: Setup, duration: float) -> float:
    """What slow noise adds to that, for trajectories of that duration, whose F follows it."""
    r = rates(setup.without_noise())
    total = 0.0
    for name, term in setup.terms:
        if term.kind != "line":
            strength = term.variance / (1 if name.endswith("offset") else r.dephasing**2)
            total += 0.003 * strength / (1 + strength) * min(2 * (term.time or duration), duration)
    if setup.leakage and setup.leaks:
        switching = setup.leakage.rate / 2 + setup.leakage.return_rate
        leaked = setup.leakage.rate / 2 / switching
        total += 0.5 * leaked * (1 - leaked) * min(2 / switching, duration)
    return total


def has_control(setup: Setup) -> bool:
    """Whether the mean of the state after a step is known, for a control variate."""
    return not (setup.pulses or setup.cavity or setup.noise_moves_state)


def purification_seconds(setup: Setup, target: float, times: int, steps: int) -> float:
    """A control variate takes most of the variance, where there is one."""
    single = 0.05 if has_control(setup) else 0.08
    variance = single / len(setup.detectors) if setup.detectors else 0
    return max(variance / target**2, 3072) * times * (steps * step(setup) + 10 * NANOSECOND)


def filter_seconds(estimator: Estimator, samples: float) -> float:
    """An estimator with a long series also has to build it."""
    detectors = len(estimator.setup.detectors)
    cost = estimator.cost()
    return samples * NANOSECOND * (cost + 10 + 3 * detectors) + 2e-4 * cost * detectors**2


def simulation_seconds(setup: Setup, steps: float, samples: float) -> float:
    return steps * step(setup) + samples * NANOSECOND * (8 + 6 * len(setup.detectors))


def fit_seconds(setup: Setup, free: Sequence[str], samples: float) -> float:
    """The search on a part of the shots, and some passes over all for each parameter."""
    detectors = len(setup.detectors)
    passes = (len(free) + 2) * (3 * samples + 10 * min(samples, 1e6))
    per_sample = 3 + 6 * detectors + (300 if setup.cavity or setup.is_noisy else 0)
    return 0.8 * detectors + passes * NANOSECOND * per_sample


def readout_seconds(samples: float) -> float:
    """The weights and the smoother's model, and three passes over the samples."""
    return 1.0 + min(samples * 2e-6, 3.0) + samples * 200 * NANOSECOND
