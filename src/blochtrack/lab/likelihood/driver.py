"""Taking calibrated chunks through an estimator, and the driver that does so for a whole record."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab.likelihood.calibration import Calibration, Chunk
from blochtrack.lab.likelihood.evaluation import log_jacobian_of_gains
from blochtrack.lab.likelihood.jumps import relaxed
from blochtrack.lab.likelihood.outcomes import expected_outcomes, final_effects, hidden_size
from blochtrack.lab.records.record import Record, Span
from blochtrack.lab.validation import Validation
from blochtrack.qubit.estimators import Estimator
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.runner import Controls, Runner, UnusableSample
from blochtrack.support.checks import Vector
from blochtrack.support.errors import located


class Tracked(NamedTuple):
    """An estimator's results on a chunk. The first row of each array precedes its first sample."""

    chunk: Chunk
    seen: np.ndarray  # the values as the estimator got them
    states: np.ndarray
    past: np.ndarray | None
    innovations: np.ndarray | None
    log_likelihood: np.ndarray
    controls: Controls
    noise: np.ndarray  # [shot, time, name], if it was asked for
    past_noise: np.ndarray | None
    ended: np.ndarray | None  # the whole state after each shot's last sample, if it was asked for


def noise_names(estimator: Estimator) -> list[str]:
    """List the paths of the noise that an estimator follows."""
    return estimator.setup.path_names if isinstance(estimator, General) else []


def _controls(chunk: Chunk) -> Controls:
    drive, axes = chunk.steering
    return Controls(drive, axes, chunk.spoilt)


def as_gaussian(
    calibration: Calibration, estimator: Estimator, chunk: Chunk
) -> tuple[np.ndarray, np.ndarray | float]:
    """Give the samples as the estimator takes them, and what that adds to each shot's total."""
    if (emission := calibration.emission).is_plain:
        return chunk.values, 0.0
    scale = calibration.scale(estimator.setup, estimator.dt)
    seen, correction = emission.as_gaussian(chunk.values[:, :, 0], scale)
    counted = np.arange(seen.shape[1]) < chunk.lengths[:, None]
    if chunk.spoilt is not None:
        counted &= ~chunk.spoilt
    return (seen * counted)[:, :, None], np.asarray((correction * counted).sum(axis=1))


def follow(
    runner: Runner,
    calibration: Calibration,
    chunk: Chunk,
    before: np.ndarray | None = None,
    *,
    innovations: bool = False,
    noise: bool = False,
    ended: np.ndarray | None = None,
    final: np.ndarray | None = None,
    widths: np.ndarray | None = None,
) -> Tracked:
    """Take a chunk through a runner.

    Given the states before[shot] the chunk, it also gives those within it, and on request the
    `noise`. Given the effects final[shot] after it, it smooths both. It fills `ended` as
    `Runner.feed` does.
    """
    shots, samples, detectors = chunk.values.shape
    setup = runner.estimator.setup
    dt = runner.estimator.dt
    paths = len(noise_names(runner.estimator)) if noise else 0
    states = np.empty((shots, 0 if before is None else samples + 1, 3 + paths))
    residuals = None
    past = None
    if before is not None and paths and shots:
        before = np.c_[before, runner.noise()]
    if innovations:
        residuals = np.empty((shots, samples + 1, detectors))
    controls = _controls(chunk)
    backward = None if final is None else runner.fork()
    seen, correction = as_gaussian(calibration, runner.estimator, chunk)
    log_likelihood = correction + runner.feed(
        seen,
        None if before is None else states[:, 1:],
        chunk.lengths,
        controls=controls,
        ended=ended,
        widths=widths,
        innovations=None if residuals is None else residuals[:, 1:],
    )
    # The first rows come last, so that the threads share the work of touching fresh memory.
    if before is not None and shots:
        states[:, 0] = before
    if residuals is not None:
        residuals[:, 0] = np.nan
    if residuals is not None and not (emission := calibration.emission).is_plain:
        signal = relaxed(setup, states[:, :-1, 2:3], dt / 2) * setup.detectors[0].axis[2]
        residuals[:, 1:] = emission.innovations(chunk.values, signal, calibration.scale(setup, dt))
    if backward and final is not None:
        past, _ = backward.smooth(seen, states, final, chunk.lengths, widths, controls)
    log_likelihood += chunk.log_jacobian
    return Tracked(
        chunk,
        seen,
        states[:, :, :3],
        None if past is None else past[:, :, :3],
        residuals,
        log_likelihood,
        controls,
        states[:, :, 3:],
        None if past is None else past[:, :, 3:],
        ended,
    )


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
    noise: bool = False  # whether its estimates are wanted
    runner: Runner = field(init=False)
    _last: np.ndarray = field(init=False)  # the states after the last chunk
    _effects: dict[int, np.ndarray] = field(init=False)
    validation: Validation = field(init=False, default_factory=Validation)  # of the shots so far
    glitches: int = field(init=False, default=0)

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
        chunk = self._begin(chunk)
        size = 0 if self.record.outcomes is None else hidden_size(self.estimator)
        tracked = follow(
            self.runner,
            self.calibration,
            chunk,
            self._last,
            innovations=self.innovations,
            noise=self.noise,
            ended=np.empty((len(chunk.values), size)) if size else None,
            final=self._effects.get(chunk.span.first),
            widths=self.widths,
        )
        self._last = tracked.states[:, -1].copy()
        if self.record.outcomes is not None:
            self.validation.add(*self.predictions(tracked))
        return tracked

    def log_likelihood(self, chunk: Chunk) -> np.ndarray:
        """Compute each shot's as `feed` does, without the time that it takes to save states."""
        if self.record.outcomes is not None:
            return self.feed(chunk).log_likelihood
        chunk = self._begin(chunk)
        return follow(self.runner, self.calibration, chunk).log_likelihood

    def _begin(self, chunk: Chunk) -> Chunk:
        """Count a chunk's glitches, and give it the Jacobian of the raw values."""
        self.glitches += chunk.glitches
        if chunk.span.first == 0:
            self._start(chunk.span)
        if self.calibration.emission.is_discrete:  # then a sample has a probability, and no density
            return chunk
        each: Any = log_jacobian_of_gains(self.estimator.setup, self.calibration, self.record)
        if self.record.log_jacobian is not None:
            each += self.record.log_jacobian[chunk.span.rows]
        counted = chunk.lengths - chunk.left_out
        return chunk._replace(log_jacobian=chunk.log_jacobian + each * counted)

    def _start(self, span: Span) -> None:
        """Begin the shots of a span."""
        self._last = self.record.initial(self.initial)[span.rows]
        factors = self.record.factors_of(span.rows)
        self.runner = self.resumed or Runner(self.estimator, self._last, self.threads, factors)
        self._effects = self._later_effects(span) if self.smooth else {}

    def _later_effects(self, span: Span) -> dict[int, np.ndarray]:
        """Give the effects after each stretch, by its first sample. Long shots are read twice."""
        effect = final_effects(self.estimator, self.record, span.rows)
        longest = int(self.record.lengths[span.rows].max(initial=0))
        firsts = range(0, max(longest, 1), max(span.samples, 1))
        effects, backward = {firsts[-1]: effect}, self.runner.fork()
        for first in firsts[:0:-1]:
            later = self.calibration.read(self.record, span._replace(first=first))
            backward.samples = first
            seen, _ = as_gaussian(self.calibration, self.estimator, later)
            _, effect = backward.smooth(seen, None, effect, later.lengths, None, _controls(later))
            effects[first - span.samples] = effect
        return effects

    def predictions(self, tracked: Tracked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the expected outcome, the real one and its axis, of each shot that ends here."""
        span, lengths, record = tracked.chunk.span, tracked.chunk.lengths, self.record
        assert record.outcomes is not None
        ends = (lengths > 0) & (record.lengths[span.rows] == span.first + lengths)
        last = tracked.states[ends, lengths[ends]] if tracked.ended is None else tracked.ended[ends]
        shots = span.shots.start + np.flatnonzero(ends)
        expected = expected_outcomes(self.estimator, record, shots, last)
        return expected, record.outcomes[shots], record.outcome_axis[shots]
