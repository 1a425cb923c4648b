"""Quantum jumps: a qubit under QND detectors, which is a chain of two classical states."""

import math

import numpy as np

from blochtrack import checks, kernels
from blochtrack.errors import InputError
from blochtrack.estimators.base import Estimator, Signal
from blochtrack.inference.likelihood.calibration import Chunk
from blochtrack.model import Detector, Setup
from blochtrack.model.maps import rates
from blochtrack.records.options import named
from blochtrack.records.record import Record
from blochtrack.simulation.modulation import envelope_at, has_envelope, scaled_rows, strongest

SHARP = 0.7  # the noise of a sample below which a jump inside it stands out


def is_qnd(setup: Setup) -> bool:
    """Whether every detector measures z, and nothing but relaxation changes it."""
    along_z = all(isinstance(d, Detector) and not any(d.axis[:2]) for d in setup.detectors)
    is_free = not (any(setup.rabi[:2]) or setup.pulses or setup.cavity)
    return bool(setup.detectors) and along_z and is_free


def coarseness(setup: Setup, dt: float) -> float:
    """The sample width over the shortest time scale that the filter has to resolve.

    QND measurements commute, so the filter is exact for them however strong a sample is.
    """
    setup = strongest(setup)
    return dt / (setup.t1 or math.inf) if is_qnd(setup) else dt * rates(setup).of_the_qubit


def relaxed(setup: Setup, z: np.ndarray, time: float) -> np.ndarray:
    """The mean z a time later."""
    final = 2 * setup.excited_population - 1
    return np.asarray(final + (z - final) * math.exp(-time / (setup.t1 or math.inf)))


def _weights(setup: Setup, dt: float) -> np.ndarray:
    """A sample multiplies the odds of z = +1 by exp(2 Σ weight u)."""
    return np.asarray(dt * np.array([d.axis[2] for d in setup.detectors]) / setup.tau_meas)


def _moves(setup: Setup, dt: float) -> np.ndarray:
    """[from, to] of the chances over one sample, where 1 is z = +1."""
    after = relaxed(setup, np.array([-1.0, 1.0]), dt)
    return np.column_stack([1 - after, 1 + after]) / 2


class TwoLevels(Estimator):
    """The likelihood that `bayes` gives a QND setup, far faster. It gives no states."""

    def start(self, initial: np.ndarray) -> np.ndarray:
        chances, z = (
            kernels.empty(2, initial.shape[1]),
            relaxed(self.setup, initial[2], self.dt / 2),
        )
        chances[:] = (1 - z) / 2, (1 + z) / 2
        return chances

    def update(self, memory: np.ndarray, signal: Signal, out: np.ndarray) -> np.ndarray:
        evidence = kernels.empty(len(signal.record), signal.record.shape[2])
        moves, weights = _moves(self.setup, self.dt), _weights(self.setup, self.dt)
        kernels.jumps.forward(memory, moves, weights, signal.record, evidence)
        evidence -= np.abs(weights).sum() / 2
        return evidence


class Visits:
    """The stays at one level along the most likely path. It takes a record's chunks in order."""

    def __init__(self, record: Record, setup: Setup, initial: checks.Vector) -> None:
        if not is_qnd(setup) or scaled_rows(setup):
            raise InputError(
                f"{named('jumps')} needs a qubit that only jumps: detectors along z, without a "
                f"drive, pulses, a cavity or {named('scale_by')}. For this setup, use "
                f"{named('smooth')}."
            )
        self.record, self.setup, self.initial = record, setup, initial
        self.weights = 2 * _weights(setup, record.dt)
        self.moves = np.log(_moves(setup, record.dt) + 1e-300)
        self.found: list[np.ndarray] = []

    def add(self, chunk: Chunk) -> None:
        span = chunk.span
        if span.first == 0:
            z = relaxed(
                self.setup, self.record.initial(self.initial)[span.rows, 2], self.record.dt / 2
            )
            self.memory = np.zeros((len(z), 3))
            self.memory[:, 0] = np.log(1 + z + 1e-300) - np.log(1 - z + 1e-300)
        out, lengths = (
            np.empty((chunk.lengths.sum(), 3)),
            self.record.lengths[span.rows].astype(np.int64),
        )
        values = chunk.values
        if has_envelope(self.setup):
            times = (span.first + np.arange(span.samples) + 0.5) * self.record.dt
            values = values * envelope_at(self.setup, times)
        count = kernels.jumps.viterbi(
            self.memory, self.moves, values @ self.weights, span.first, lengths, out
        )
        self.found.append(out[:count].astype(int) + np.array([span.shots.start, 0, 0]))

    def table(self) -> dict[str, np.ndarray]:
        """A visit is complete if it both begins and ends in a jump."""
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
