"""The one driver, which streams a record through an estimator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration, Chunk
from blochtrack.lab.likelihood.jumps import relaxed
from blochtrack.lab.likelihood.outcomes import expected_outcomes, observables
from blochtrack.lab.records.record import Record, Span
from blochtrack.lab.validation import Validation
from blochtrack.qubit.estimators import Estimator
from blochtrack.qubit.estimators.base import log_density_of_zero
from blochtrack.qubit.estimators.runner import Runner, UnusableSample
from blochtrack.qubit.model import Setup
from blochtrack.support.checks import Vector
from blochtrack.support.errors import located


def log_density_of_unseen(setup: Setup, dt: float) -> float:
    """Give what a filter counts for the 0 that stands for a sample which is left out."""
    return log_density_of_zero(setup, dt) - sum(dt / tau for tau in setup.tau_meas) / 2


def innovations_of(
    calibration: Calibration, setup: Setup, dt: float, values: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Standardise the samples of any emission, from the states before each and after the last."""
    signal = relaxed(setup, states[:, :-1, 2:], dt / 2) * setup.detectors[0].axis[2]
    return calibration.emission.innovations(values, signal, calibration.scale(setup, dt))


class Tracked(NamedTuple):
    """An estimator's results on a chunk. The first row of each array precedes its first sample."""

    chunk: Chunk
    seen: np.ndarray  # the values as the estimator got them
    states: np.ndarray
    past: np.ndarray | None
    innovations: np.ndarray | None
    log_likelihood: np.ndarray


@dataclass
class Driver:
    """Takes the chunks of a record in order, and keeps the estimator's memory between them."""

    record: Record
    calibration: Calibration
    estimator: Estimator
    initial: Vector
    threads: int = 1
    smooth: bool = False
    innovations: bool = False
    widths: np.ndarray | None = None  # of the samples, if they differ; then one span has them all
    resumed: Runner | None = None  # takes the place of a fresh start
    runner: Runner = field(init=False)
    _last: np.ndarray = field(init=False)  # the states after the last chunk
    _effects: dict[int, np.ndarray] = field(init=False)
    validation: Validation = field(init=False, default_factory=Validation)  # of the shots so far
    glitches: int = field(init=False, default=0)
    missing: int = field(init=False, default=0)

    def run(self, spans: Iterable[Span]) -> Iterator[Tracked]:
        """Read, calibrate and track each span."""
        for span in spans:
            try:
                yield self.feed(self.calibration.read(self.record, span, self.threads, False))
            except UnusableSample:
                self.record.raw(span)  # names the place, unless the calibration is at fault
                with located(self.record.name):
                    raise

    def feed(self, chunk: Chunk) -> Tracked:
        """Track a chunk that is already calibrated, which several drivers may share."""
        shots, samples, detectors = chunk.values.shape
        if chunk.span.first == 0:
            self._start(chunk.span)
        states, past, innovations = np.empty((shots, samples + 1, 3)), None, None
        if self.innovations:
            innovations = np.full((shots, samples + 1, detectors), np.nan)
        backward = self.runner.fork() if self.smooth else None
        seen, correction = self.as_gaussian(chunk)
        log_likelihood = correction + self.runner.feed(
            seen,
            states[:, 1:],
            chunk.lengths,
            widths=self.widths,
            innovations=None if innovations is None else innovations[:, 1:],
        )
        states[:, 0], self._last = self._last, states[:, -1].copy()
        if innovations is not None and not self.calibration.emission.is_plain:
            setup, dt = self.estimator.setup, self.record.dt
            innovations[:, 1:] = innovations_of(self.calibration, setup, dt, chunk.values, states)
        if backward:
            final = self._effects[chunk.span.first]
            past, _ = backward.smooth(seen, states, final, chunk.lengths, self.widths)
        tracked = Tracked(
            chunk, seen, states, past, innovations, log_likelihood + self._count_left_out(chunk)
        )
        if self.record.outcomes is not None:
            self.validation.add(*self.predictions(tracked))
        return tracked

    def log_likelihood(self, chunk: Chunk) -> np.ndarray:
        """Compute each shot's as `feed` does, without the time that it takes to save states."""
        if self.record.outcomes is not None:
            return self.feed(chunk).log_likelihood
        if chunk.span.first == 0:
            self._start(chunk.span)
        seen, correction = self.as_gaussian(chunk)
        return np.asarray(
            self.runner.feed(seen, None, chunk.lengths) + correction + self._count_left_out(chunk)
        )

    def as_gaussian(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray | float]:
        """Give the samples as the estimator takes them, and what that adds to each shot's total."""
        if (emission := self.calibration.emission).is_plain:
            return chunk.values, 0.0
        scale = self.calibration.scale(self.estimator.setup, self.record.dt)
        seen, correction = emission.as_gaussian(chunk.values[:, :, 0], scale)
        counted = np.arange(seen.shape[1]) < chunk.lengths[:, None]
        if chunk.spoilt is not None:
            counted &= ~chunk.spoilt
        return (seen * counted)[:, :, None], np.asarray((correction * counted).sum(axis=1))

    def _count_left_out(self, chunk: Chunk) -> np.ndarray:
        """Count a chunk's glitches, and give what it adds to the filter's log-likelihood.

        That is its Jacobian, less the density of the zeros that stand for what is left out.
        """
        setup, dt = self.estimator.setup, self.record.dt
        self.glitches, self.missing = self.glitches + chunk.glitches, self.missing + chunk.missing
        return np.asarray(chunk.log_jacobian - chunk.left_out * log_density_of_unseen(setup, dt))

    def _start(self, span: Span) -> None:
        """Begin the shots of a span."""
        self._last = self.record.initial(self.initial)[span.rows]
        factors = self.record.factors_of(span.rows)
        self.runner = self.resumed or Runner(self.estimator, self._last, self.threads, factors)
        self._effects = self._later_effects(span) if self.smooth else {}

    def _later_effects(self, span: Span) -> dict[int, np.ndarray]:
        """Give the effects after each stretch, by its first sample. Long shots are read twice."""
        effect = np.zeros((len(span.shots), 3))
        if self.record.outcomes is not None:
            result = self.record.outcomes[span.rows, None] * observables(
                self.estimator.setup, self.record, span.rows
            )
            effect = result[:, :3] / np.maximum(1 + result[:, 3:], 1e-300)
        longest = int(self.record.lengths[span.rows].max(initial=0))
        firsts = range(0, max(longest, 1), max(span.samples, 1))
        effects, backward = {firsts[-1]: effect}, self.runner.fork()
        for first in firsts[:0:-1]:
            later = self.calibration.read(self.record, span._replace(first=first))
            backward.samples = first
            _, effect = backward.smooth(self.as_gaussian(later)[0], None, effect, later.lengths)
            effects[first - span.samples] = effect
        return effects

    def predictions(self, tracked: Tracked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the expected outcome, the real one and its axis, of each shot that ends here."""
        span, lengths, record = tracked.chunk.span, tracked.chunk.lengths, self.record
        assert record.outcomes is not None
        ends = (lengths > 0) & (record.lengths[span.rows] == span.first + lengths)
        rows = observables(self.estimator.setup, record, span.rows)[ends]
        expected = expected_outcomes(rows, tracked.states[ends, lengths[ends]])
        return expected, record.outcomes[span.rows][ends], record.outcome_axis[span.rows][ends]
