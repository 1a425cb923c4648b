"""Quantum jumps: a qubit under QND detectors, which is a chain of two classical states."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from blochtrack.lab.likelihood.calibration import Chunk
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.noise import RATES
from blochtrack.qubit.simulation.modulation import (
    envelope_at,
    has_envelope,
    is_steered,
    needs_engine,
    scaled_rows,
    strongest,
)
from blochtrack.support import checks
from blochtrack.support.errors import InputError

SHARP = 0.7  # the noise of a sample below which a jump inside it stands out
_NEAR_Z = 0.999
_NEGLIGIBLE = 1e-3  # of the jumps, which a drive or a tilt may cause under a QND measurement
_FOR_EVER = 1e11  # dephasing times, which stand in for a t1 that is infinite


def watches_z(setup: Setup) -> bool:
    """Tell whether all detectors are dispersive and near z, without pulses, a cavity or a loop."""
    is_along_z = all(
        isinstance(d, Detector) and abs(float(d.axis[2])) > _NEAR_Z for d in setup.detectors
    )
    return (
        bool(setup.detectors)
        and is_along_z
        and not (setup.pulses or setup.cavity or is_steered(setup))
    )


def has_two_levels(setup: Setup) -> bool:
    """Tell whether one detector along z shows the same two levels at all times."""
    is_steady = not setup.leakage and all(name in RATES for name in setup.noise)
    is_plain = is_steady and not needs_engine(setup.without_noise())
    return len(setup.detectors) == 1 and watches_z(setup) and is_plain


def turning_rate(setup: Setup) -> float:
    """Estimate the rate at which a weak drive or a tilt flips a qubit that `watches_z`."""
    tilt = max(math.hypot(*d.axis[:2]) for d in setup.detectors)
    if not (tilt or any(setup.rabi[:2])):
        return 0.0
    rabi, dephasing = strongest(setup).rabi, measured_dephasing(setup)
    return float((math.hypot(*rabi[:2]) + tilt * math.hypot(rabi[2], dephasing)) ** 2 / dephasing)


def measured_dephasing(setup: Setup) -> float:
    """Give the rate at which the detectors dephase the qubit."""
    return sum(
        1 / (2 * d.eta * tau) for d, tau in zip(setup.detectors, setup.tau_meas, strict=True)
    )


def only_jumps(setup: Setup) -> bool:
    """Tell whether every detector measures z, and next to nothing turns the qubit away from it."""
    is_turned = any(term.size for name, term in setup.terms if name in ("rabi.x", "rabi.y"))
    if is_turned or not watches_z(setup):
        return False
    return turning_rate(setup) * (setup.t1 or _FOR_EVER / measured_dephasing(setup)) <= _NEGLIGIBLE


def is_qnd(setup: Setup) -> bool:
    """Tell whether the record shows two fixed levels, between which only relaxation moves it."""
    is_noisy = setup.leaks or any(term.size for name, term in setup.terms if name != "rabi.z")
    return only_jumps(setup) and not is_noisy


def coarseness(setup: Setup, dt: float) -> float:
    """Give the sample width over the shortest time scale that the filter has to resolve.

    QND measurements commute, so the filter is exact for them however strong a sample is.
    """
    setup = strongest(setup)
    if not only_jumps(setup):
        return dt * rates(setup).of_the_qubit
    jump_rates = [1 / (setup.t1 or math.inf)]
    jump_rates += [term.size for name, term in setup.terms if name in RATES]
    if setup.leakage and setup.leaks:
        jump_rates += setup.leakage.rate, setup.leakage.return_rate
    return dt * max(jump_rates)


def relaxed(setup: Setup, z: np.ndarray, time: float) -> np.ndarray:
    """Give the mean z a time later."""
    final = 2 * setup.excited_population - 1
    return np.asarray(final + (z - final) * math.exp(-time / (setup.t1 or math.inf)))


def log_odds_weights(setup: Setup, dt: float) -> np.ndarray:
    """Give the weights with which a sample multiplies the odds of z = +1 by exp(2 Σ weight u)."""
    return np.asarray(dt * np.array([d.axis[2] for d in setup.detectors]) / setup.tau_meas)


def transition_matrix(setup: Setup, dt: float) -> np.ndarray:
    """Give [from, to] of the probabilities over one sample, where 1 is z = +1."""
    after = relaxed(setup, np.array([-1.0, 1.0]), dt)
    return np.column_stack([1 - after, 1 + after]) / 2


def _with_mean_rates(setup: Setup) -> Setup:
    """Give the setup without noise, whose steady rates include the means of those that switch."""
    up, down = (sum(term.mean for term in setup.noise.get(name, ())) for name in RATES)
    if not (up or down):
        return setup.without_noise()
    steady = 1 / (setup.t1 or math.inf)
    total = steady + up + down
    population = (steady * setup.excited_population + up) / total
    return replace(setup.without_noise(), t1=1 / total, excited_population=population)


class Visits:
    """The stays at one level along the most likely path. It takes a record's chunks in order.

    A rate that switches counts with its mean, and an offset with the filter's estimate of it.
    """

    def __init__(self, record: Record, setup: Setup, initial: checks.Vector) -> None:
        if not only_jumps(setup) or setup.leaks or scaled_rows(setup):
            raise InputError(
                f"{named('jumps')} needs a qubit that only jumps: detectors along z, without a "
                f"drive, pulses, a cavity, leakage or {named('scale_by')}. For this setup, "
                f"use {named('smooth')}."
            )
        setup = _with_mean_rates(setup)
        self.record, self.setup, self.initial = record, setup, initial
        self.weights = 2 * log_odds_weights(setup, record.dt)
        self.moves = np.log(transition_matrix(setup, record.dt) + 1e-300)
        self.found: list[np.ndarray] = []

    def add(self, chunk: Chunk, values: np.ndarray, noise: Mapping[str, np.ndarray]) -> None:
        """Take in a chunk, with the filter's values and its estimates noise[name][shot, time]."""
        span = chunk.span
        for name, path in noise.items():
            is_shifted = [name in ("offset", f"detectors.{d}.offset") for d in self.setup.names]
            shift = (path[:, :-1, None] + path[:, 1:, None]) / 2 * is_shifted
            values = values - (shift if chunk.spoilt is None else shift * ~chunk.spoilt[:, :, None])
        if span.first == 0:
            z = relaxed(
                self.setup, self.record.initial(self.initial)[span.rows, 2], self.record.dt / 2
            )
            self.memory = np.zeros((len(z), 3))
            self.memory[:, 0] = np.log(1 + z + 1e-300) - np.log(1 - z + 1e-300)
        out = np.empty((chunk.lengths.sum(), 3))
        lengths = self.record.lengths[span.rows].astype(np.int64)
        if has_envelope(self.setup):
            times = (span.first + np.arange(span.samples) + 0.5) * self.record.dt
            values = values * envelope_at(self.setup, times)
        count = kernels.jumps.viterbi(
            self.memory, self.moves, values @ self.weights, span.first, lengths, out
        )
        self.found.append(out[:count].astype(int) + np.array([span.shots.start, 0, 0]))

    def table(self) -> dict[str, np.ndarray]:
        """List the visits. One is complete if it both begins and ends in a jump."""
        rows, record = np.concatenate(self.found), self.record
        shot, first, z = rows[np.argsort(rows[:, 0], kind="stable")].T
        is_last = np.diff(shot, append=-1) != 0
        stop = np.where(is_last, record.lengths[shot], np.roll(first, -1))
        start, stop = (record.starts[shot] + n * record.dt for n in (first, stop))
        complete = (first > 0) & ~is_last
        return {
            "shot": record.labels[shot],
            "start": start,
            "stop": stop,
            "z": z,
            "complete": complete,
        }
