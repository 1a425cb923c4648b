"""What the checks look at: an excerpt of a record, and the filter's innovations on it.

The innovation is a sample less the filter's prediction, over its predicted spread.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from blochtrack.checks import Vector
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.inference.calibration import Calibration
from blochtrack.inference.checks.moments import Moments
from blochtrack.inference.findings import Finding
from blochtrack.model import Setup
from blochtrack.model.maps import rates
from blochtrack.model.timeline import alike, pieces
from blochtrack.records.record import Record, Span
from blochtrack.theory.linear import bin_moments

MOST_SAMPLES = 400_000  # in an excerpt, which resolves deviations well below those that matter
WIDE = 0.2  # of the coarseness; beyond it `optimal` is clearly better than `bayes`


def listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


@dataclass(frozen=True)
class Diagnostics:
    """Calibrated shots under a setup. A shot has its first `lengths` samples."""

    setup: Setup
    dt: float
    values: np.ndarray  # u[shot, sample, detector]
    lengths: np.ndarray
    initial: np.ndarray
    threads: int = 1
    rebin: int = 1
    is_fitted: bool = False

    @classmethod
    def of(
        cls,
        record: Record,
        calibration: Calibration,
        setup: Setup,
        initial: Vector,
        threads: int = 1,
        spans: Sequence[Span] = (),
    ) -> Self:
        chunks = [calibration.read(record, span) for span in spans or record.excerpt(MOST_SAMPLES)]
        values = np.concatenate([chunk.values for chunk in chunks])
        lengths = np.concatenate([chunk.lengths for chunk in chunks])
        starts = np.concatenate([record.initial(initial)[chunk.span.rows] for chunk in chunks])
        return cls(setup, record.dt, values, lengths, starts, threads, record.rebin)

    @property
    def count(self) -> int:
        return int(self.lengths.sum())

    @cached_property
    def valid(self) -> np.ndarray:
        return np.asarray(np.arange(self.values.shape[1]) < self.lengths[:, None])

    @property
    def noise(self) -> np.ndarray:
        """The spread of each detector's noise."""
        return np.sqrt(np.array(self.setup.tau_meas) / self.dt)

    @property
    def coarseness(self) -> float:
        """The sample width over the setup's shortest time scale."""
        return self.dt * rates(self.setup).fastest

    def runner(self, shots: slice = slice(None)) -> Runner:
        estimator = make_estimator(self.setup, self.dt, "bayes")
        return Runner(estimator, self.initial[shots], self.threads)

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, np.ndarray]:
        innovations = np.empty(self.values.shape)
        totals = self.runner().feed(self.values, None, self.lengths, innovations=innovations)
        return innovations, totals

    @property
    def innovations(self) -> np.ndarray:
        return self._filtered[0]

    @property
    def log_likelihoods(self) -> np.ndarray:
        return self._filtered[1]

    @cached_property
    def states(self) -> np.ndarray:
        """The filter's state before each sample."""
        states = np.repeat(self.initial[:, None], self.values.shape[1] + 1, axis=1)
        self.runner().feed(self.values, states[:, 1:])
        return states[:, :-1]

    @cached_property
    def moments(self) -> Moments:
        return Moments(self)

    def mean_signal(self) -> np.ndarray:
        """What the setup predicts for each sample before any is seen."""
        signal: np.ndarray = np.empty(self.values.shape)
        states = np.column_stack([self.initial, np.ones(len(self.initial))])
        for run in alike(self.setup, 0.0, self.dt, signal.shape[1]):
            step, first, _ = bin_moments(pieces(self.setup, run.start * self.dt, self.dt), self.dt)
            for sample in run:
                signal[:, sample], states = states @ first[:, 3].T, states @ step.T
        return np.asarray(signal * self.noise)

    def rebinned(self, factor: int) -> Self:
        shots, samples, detectors = self.values.shape
        bins = self.values[:, : samples // factor * factor].reshape(shots, -1, factor, detectors)
        clock: dict[str, Any] = {"dt": self.dt * factor, "rebin": self.rebin * factor}
        return replace(self, values=bins.mean(axis=2), lengths=self.lengths // factor, **clock)

    def misfit(self, code: str, detectors: np.ndarray | list[int], advice: str) -> Finding:
        """A finding on some detectors, which are given by a mask or by their numbers."""
        names = ", ".join(np.array(self.setup.names)[detectors])
        fit = " `blochtrack fit` calibrates the setup from the record itself." * (
            not self.is_fitted
        )
        return Finding(code, f"The model does not fit {names}: {advice}{fit}", misfit=True)
