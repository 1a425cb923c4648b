"""A starting value for a weak qubit, from the mean record and the autocovariance.

Both are linear in the state, so a model gives them without a filter, and their sums over all shots
cost one pass. A scan of them finds a qubit that is too faint for the likelihood of an excerpt.
"""

import math
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from blochtrack.lab.fit.estimation.noise import burg, highest_order
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood.calibration import Calibration, Quadrature
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.jumps import measured_dephasing
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Detector
from blochtrack.qubit.model.maps import backaction_generator, ensemble_generator, propagator
from blochtrack.qubit.parameters import Parameters
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.support.errors import InputError

_MOST_SAMPLES = 4_000_000  # that are summed
_LONGEST = 512  # times of the mean, and lags
_FIRST_LAG = 4  # earlier ones still hold the noise's own colour
_MOST_DRIVES, _DECAYS = 120, 7  # in the scan
_CLEAR = 30  # in χ², which the best of the scan must gain


class SecondMoments(NamedTuple):
    """Of values that are whitened, and scaled to a unit noise."""

    counts: np.ndarray  # [time] of the shots
    means: np.ndarray  # [detector, time]
    pairs: np.ndarray  # [lag]
    covariances: np.ndarray  # [detector, lag], about the mean of all values
    first: np.ndarray  # the mean first state (r, 1), or the centre if the shots differ in it


def _sum_moments(
    problem: Problem, noises: tuple[Quadrature, ...], initial: np.ndarray
) -> SecondMoments:
    """Sum the mean record and the autocovariance over the shots."""
    record, calibration = problem.record, Calibration(noises)
    size = min(record.longest, _LONGEST)
    counts, pairs = np.zeros((2, size))
    sums, products = np.zeros((2, len(noises), size))
    spans = list(record.spans())
    for span in spans[:: math.ceil(record.lengths.sum() / _MOST_SAMPLES)]:
        chunk = calibration.read(record, span)
        seen = np.arange(span.samples) < chunk.lengths[:, None]
        seen[:, : max(calibration.order - span.first, 0)] = False
        u = np.moveaxis(chunk.values.clip(-5, 5), 2, 0) * seen  # a glitch counts for little
        if span.first == 0:
            counts[: span.samples] += seen[:, :size].sum(axis=0)
            sums[:, : span.samples] += u[:, :, :size].sum(axis=1)
        padded = next_fast_len(span.samples + size)
        products += irfft((np.abs(rfft(u, padded)) ** 2).sum(axis=1), padded)[:, :size]
        pairs += irfft((np.abs(rfft(seen, padded)) ** 2).sum(axis=0), padded)[:size]
    pairs = pairs.round() * (np.arange(size) >= _FIRST_LAG)
    return SecondMoments(counts, sums / counts.clip(1), pairs, products / pairs.clip(1), initial)


def _powers(step: np.ndarray, vectors: np.ndarray, count: int) -> np.ndarray:
    """Apply 0 to count - 1 steps to vectors[:, 4], by doubling."""
    powers = vectors[None]
    while len(powers) < count:
        powers, step = np.concatenate([powers, powers @ step.T]), step @ step
    return powers[:count]


class _Match(NamedTuple):
    gained: float  # in χ²
    gains: list[float]  # of each detector, in units of its noise
    levels: list[float]  # the mean of its signal


def _regress(seen: np.ndarray, due: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Fit a multiple of one curve and a constant to another. Give the χ² gained and the factor."""
    due = due - np.average(due, weights=weights + 1e-300)
    shared, squared = weights @ (seen * due), weights @ due**2 + 1e-9
    return float(shared**2 / squared), float(shared / squared)


def _match(model: Model, moments: SecondMoments, dt: float) -> _Match:
    """Compare the moments that a model's ensemble has, each with its best gain."""
    generator, size = ensemble_generator(model.setup), len(moments.counts)
    half = propagator(generator, dt / 2)
    states = _powers(half @ half, (half @ moments.first)[None], size)[:, 0]
    gained, gains, levels = 0.0, [], []
    for k, detector in enumerate(model.setup.detectors):
        axis = np.append(detector.axis, 0)
        kicked = backaction_generator(detector) @ states.mean(axis=0)
        covariance = _powers(half @ half, kicked[None], size)[:, 0] @ axis
        of_mean, gain = _regress(moments.means[k], states @ axis, moments.counts)
        of_lags, squared = _regress(moments.covariances[k], covariance, moments.pairs)
        if squared > 0 and of_lags > of_mean:
            gain = math.copysign(math.sqrt(squared), gain)
        gained += of_mean + (of_lags if squared > 0 else 0.0)
        gains.append(gain)
        levels.append(float(np.mean(states @ axis)))
    return _Match(gained, gains, levels)


def _set_dephasing(guess: Model, taus: Parameters, rate: float) -> Model:
    """Scale all tau_meas alike, so that the detectors dephase the qubit at that rate together."""
    factor = measured_dephasing(guess.setup) / rate
    return guess.with_values({row: guess.value(row) * factor for row in taus})


def _trials(guess: Model, free: Parameters, dt: float, size: int) -> list[Model]:
    """List the models of the scan, over the first free drive and the dephasing."""
    duration = size * dt
    decays = np.geomspace(0.5 / duration, 0.2 / dt, _DECAYS).tolist()
    drives: list[dict] = [{}]
    for row in list(free.where("rabi"))[:1]:
        sizes = np.arange(1, _MOST_DRIVES + 1) * max(1 / duration, 1 / dt / _MOST_DRIVES)
        drives += [{row: math.copysign(x, guess.value(row))} for x in sizes[sizes < 1.5 / dt]]
    return [
        _set_dephasing(guess.with_values(drive), free.where("tau_meas"), rate)
        for drive, rate in product(drives, decays)
    ]


def _calibrate_from_match(
    model: Model, free: Parameters, noises: tuple[Quadrature, ...], match: _Match, dt: float
) -> Model:
    """Turn the gains into a calibration and tau_meas. A free eta keeps the dephasing."""
    for k, (noise, gain, level) in enumerate(zip(noises, match.gains, match.levels, strict=True)):
        detector, tau = model.setup.detectors[k], dt / max(gain**2, 1e-6)
        eta = min(
            detector.eta * model.setup.tau_meas[k] / tau, 1 / (1 + detector.phase_backaction**2)
        )
        values = dict.fromkeys(free.where("tau_meas", k), tau) | dict.fromkeys(
            free.where("eta", k), eta
        )
        gain = math.copysign(math.sqrt(dt / tau), gain) * noise.gain
        model = model.with_values(values).with_quadrature(
            k, offset=noise.offset - gain * level, gain=gain, whitening=noise.whitening
        )
    return model


def moment_start(problem: Problem, guess: Model, free: Parameters, data: Data) -> Model | None:
    """Find the start that suits the moments best, or None if they show no qubit or cannot serve."""
    setup, detectors = guess.setup, range(len(guess.quadratures))
    if setup.pulses or needs_engine(setup) or data.record.shares_channel or guess.baselines:
        return None
    is_open = all(free.where(key, k) for k in detectors for key in ("offset", "gain", "tau_meas"))
    if not (is_open and all(isinstance(d, Detector) for d in setup.detectors)):
        return None
    noises = []
    for k, quadrature in enumerate(guess.quadratures):
        order = min(highest_order(data), 2) if free.where("whitening", k) else 0
        noise = burg(data, k, quadrature.iq_angle, order)[-1]
        noises.append(
            noise if free.where("whitening", k) else noise._replace(whitening=quadrature.whitening)
        )
    first = np.append(problem.record.initial(guess.initial).mean(axis=0), 1)
    moments = _sum_moments(problem, tuple(noises), first)
    trials = _trials(guess, free, data.dt, len(moments.counts))
    matches = [_match(trial, moments, data.dt) for trial in trials]
    best = int(np.argmax([match.gained for match in matches]))
    if matches[best].gained > _CLEAR:
        with suppress(InputError):
            return _calibrate_from_match(trials[best], free, tuple(noises), matches[best], data.dt)
    return None
