"""The one driver, which streams a record through an estimator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blochtrack.checks import Vector
from blochtrack.errors import located
from blochtrack.estimators import Estimator
from blochtrack.estimators.base import log_density_of_zero
from blochtrack.estimators.runner import Runner, UnusableSample
from blochtrack.inference.likelihood.calibration import Calibration, Chunk
from blochtrack.inference.validation import Validation
from blochtrack.model import Setup
from blochtrack.model.maps import ensemble_generator, evolution
from blochtrack.model.timeline import pieces
from blochtrack.records.options import Reading, for_each, named
from blochtrack.records.record import Record, Span
from blochtrack.simulation.modulation import of_a_shot, with_envelopes, with_scaled


def modulated(setup: Setup, record: Record, options: Reading) -> Setup:
    """The setup with what the options `envelope` and `scale_by` say of it."""
    if options.envelope:
        envelopes = for_each(setup.names, "envelope", options.envelope)
        setup = with_envelopes(setup, list(map(tuple, envelopes)), record.dt)
    if record.factors is None:
        return setup
    return with_scaled(setup, options.scaled, record.factors, named("scale_by"))


class Tracked(NamedTuple):
    """An estimator's results on a chunk. The first row of each array precedes its first sample."""

    chunk: Chunk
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
        log_likelihood = self.runner.feed(
            chunk.values,
            states[:, 1:],
            chunk.lengths,
            widths=self.widths,
            innovations=None if innovations is None else innovations[:, 1:],
        )
        states[:, 0], self._last = self._last, states[:, -1].copy()
        if backward:
            final = self._effects[chunk.span.first]
            past, _ = backward.smooth(chunk.values, states, final, chunk.lengths, self.widths)
        tracked = Tracked(chunk, states, past, innovations, log_likelihood + self._book(chunk))
        if self.record.outcomes is not None:
            self.validation.add(*self.predictions(tracked))
        return tracked

    def log_likelihood(self, chunk: Chunk) -> np.ndarray:
        """Each shot's, as `feed` would give it, without the time that it takes to save states."""
        if self.record.outcomes is not None:
            return self.feed(chunk).log_likelihood
        if chunk.span.first == 0:
            self._start(chunk.span)
        return np.asarray(self.runner.feed(chunk.values, None, chunk.lengths) + self._book(chunk))

    def _book(self, chunk: Chunk) -> np.ndarray:
        """Count a chunk's glitches, and give what it adds to the filter's log-likelihood.

        That is its Jacobian, less the density of the zeros that stand for what is left out.
        """
        setup, dt = self.estimator.setup, self.record.dt
        self.glitches += chunk.glitches
        zero = log_density_of_zero(setup, dt) - sum(dt / tau for tau in setup.tau_meas) / 2
        return np.asarray(chunk.log_jacobian - chunk.left_out * zero)

    def _start(self, span: Span) -> None:
        self._last = self.record.initial(self.initial)[span.rows]
        factors = self.record.factors_of(span.rows)
        self.runner = self.resumed or Runner(self.estimator, self._last, self.threads, factors)
        self._effects = self._later_effects(span) if self.smooth else {}

    def _later_effects(self, span: Span) -> dict[int, np.ndarray]:
        """The effects after each stretch, by its first sample. Long shots are read twice."""
        effect = np.zeros((len(span.shots), 3))
        if self.record.outcomes is not None:
            result = self.record.outcomes[span.rows, None] * self._observable(span)
            effect = result[:, :3] / np.maximum(1 + result[:, 3:], 1e-300)
        longest = int(self.record.lengths[span.rows].max(initial=0))
        firsts = range(0, max(longest, 1), max(span.samples, 1))
        effects, backward = {firsts[-1]: effect}, self.runner.fork()
        for first in firsts[:0:-1]:
            later = self.calibration.read(self.record, span._replace(first=first))
            backward.samples = first
            _, effect = backward.smooth(later.values, None, effect, later.lengths)
            effects[first - span.samples] = effect
        return effects

    def _observable(self, span: Span) -> np.ndarray:
        """For each shot, the row that maps its last state (r, 1) to the mean of its outcome.

        If a shot goes on past the time range, the qubit evolves unwatched until it is measured.
        """
        setup, record, shots = self.estimator.setup, self.record, len(span.shots)
        rows, unread = (
            np.c_[record.outcome_axis[span.rows], np.zeros(shots)],
            record.unread[span.rows],
        )
        if (late := np.flatnonzero(unread > 0)).size:
            stops = record.lengths[span.rows] * record.dt * bool(setup.pulses)
            factors = np.zeros((shots, 0)) if record.factors is None else record.factors[span.rows]
            kinds, which = np.unique(
                np.c_[stops, unread, factors][late], axis=0, return_inverse=True
            )
            maps = [
                evolution(ensemble_generator, pieces(of_a_shot(setup, own), stop, time), time)
                for stop, time, *own in kinds.tolist()
            ]
            rows[late] = np.einsum("sx,sxy->sy", rows[late], np.array(maps)[which])
        up, down = record.outcome_error[0], record.outcome_error[-1]
        return np.asarray((1 - up - down) * rows + [0, 0, 0, down - up])

    def predictions(self, tracked: Tracked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected outcome, the real one and its axis, of each shot that ends in this chunk."""
        span, lengths, record = tracked.chunk.span, tracked.chunk.lengths, self.record
        assert record.outcomes is not None
        ends = (lengths > 0) & (record.lengths[span.rows] == span.first + lengths)
        rows, states = self._observable(span)[ends], tracked.states[ends, lengths[ends]]
        expected = np.einsum("sx,sx->s", rows[:, :3], states) + rows[:, 3]
        return expected, record.outcomes[span.rows][ends], record.outcome_axis[span.rows][ends]
