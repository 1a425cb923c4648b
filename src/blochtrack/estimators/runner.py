"""Running one estimator along many shots of a record, a stretch of time after another."""

import copy
from typing import Self

import numpy as np

from blochtrack import checks, kernels
from blochtrack.errors import InputError, located, suggest
from blochtrack.estimators import METHODS, WINDOWS, Estimator, Signal
from blochtrack.model import Setup
from blochtrack.simulation.batch import buffers, copy_to_shots, in_lanes

_BLOCK = 8192  # samples × lanes in one call of a kernel


def make_estimator(setup: Setup, dt: float, method: str, tau: float | None = None) -> Estimator:
    name = str(method).strip().lower()
    if name not in METHODS:
        raise InputError(f"method {method!r} is unknown. {suggest(method, METHODS)}")
    if name in WINDOWS and tau is None:
        raise InputError(f"method {name} needs tau, the length of the window. Give it.")
    if name not in WINDOWS and tau is not None:
        raise InputError(f"tau = {tau} is the length of a window, and {name} is none. Remove it.")
    with located(f"method {name}"):
        if name in WINDOWS:
            return WINDOWS[name](setup, dt, checks.positive("tau", tau))
        return METHODS[name](setup, dt)


class Runner:
    """The estimator's memory for the shots that start in initial[shot]."""

    def __init__(self, estimator: Estimator, initial: np.ndarray) -> None:
        self.estimator, self.initial = estimator, initial
        self.samples = 0  # seen so far
        self._memories: dict[int, np.ndarray] = {}

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin._memories = copy.deepcopy(self._memories)
        return twin

    def feed(
        self, record: np.ndarray, states: np.ndarray | None, lengths: np.ndarray | None = None
    ) -> np.ndarray:
        """Follow record[shot, sample, detector] and fill states[shot, sample, axis].

        Returns each shot's log-likelihood of its first `lengths` samples; 0 unless it is a filter.
        """
        log_likelihood = np.zeros(len(record))
        for first in range(0, len(record), kernels.LANES):
            shots = slice(first, first + kernels.LANES)
            if first not in self._memories:
                self._memories[first] = self.estimator.start(in_lanes(self.initial[shots]))
            log_likelihood[shots] = self._feed_batch(
                self._memories[first],
                record[shots],
                None if states is None else states[shots],
                None if lengths is None else lengths[shots],
            )
        self.samples += record.shape[1]
        return log_likelihood

    def _feed_batch(
        self,
        memory: np.ndarray,
        record: np.ndarray,
        states: np.ndarray | None,
        lengths: np.ndarray | None,
    ) -> np.ndarray:
        estimator, (shots, samples, detectors) = self.estimator, record.shape
        size = max(min(_BLOCK // memory.shape[-1], samples), 1)
        out, block = buffers(size, detectors, memory.shape[-1])
        block[:, :, shots:] = 0
        total = np.zeros(shots)
        for first in range(0, samples, size):
            n = min(size, samples - first)
            block[:n, :, :shots] = record[:, first : first + n].transpose(1, 2, 0)
            signal = Signal(estimator.setup, estimator.dt, block[:n], self.samples + first)
            evidence = estimator.update(memory, signal, out[:n])
            if evidence is None:
                kernels.windows.normalise(out[:n])
            else:
                terms = signal.log_likelihood(evidence)[:, :shots]
                if lengths is not None:
                    terms = terms * (np.arange(first, first + n)[:, None] < lengths)
                total += terms.sum(axis=0)
            if states is not None:
                copy_to_shots(out[:n], states[:, first : first + n])
        return total
