"""The one driver, which streams a record through an estimator."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from blochtrack.checks import Vector
from blochtrack.errors import InputError, located
from blochtrack.estimators import Estimator
from blochtrack.estimators.base import log_density_of_zero
from blochtrack.estimators.runner import Runner, UnusableSample
from blochtrack.inference.likelihood.calibration import Calibration, Chunk
from blochtrack.inference.likelihood.emissions import find_bits
from blochtrack.inference.likelihood.jumps import is_qnd, relaxed, watches_z
from blochtrack.inference.likelihood.model import Model
from blochtrack.inference.likelihood.outcomes import expected_outcomes, observables
from blochtrack.inference.validation import Validation
from blochtrack.model import Setup
from blochtrack.parameters import Parameter
from blochtrack.records.options import Reading, for_each, named
from blochtrack.records.record import Record, Span
from blochtrack.simulation.modulation import needs_engine, scaled_rows, with_envelopes, with_scaled

_FIRST_LOOK, _FEW = 50_000, 64  # samples, on which zeros and ones are found or ruled out


def modulated(setup: Setup, record: Record, options: Reading) -> Setup:
    """The setup with what the options `envelope` and `scale_by` say of it."""
    if options.envelope:
        envelopes = for_each(setup.names, "envelope", options.envelope)
        setup = with_envelopes(setup, list(map(tuple, envelopes)), record.dt)
    if record.factors is None:
        return setup
    return with_scaled(setup, options.scaled, record.factors, named("scale_by"))


def check_scaled(setup: Setup, free: Iterable[Parameter] = ()) -> None:
    """Refuse a `scale_by` of a value that no factor can change, unless a fit frees that value."""
    freed, model = (
        {name for row in free for name in (row.name, row.group)},
        Model.of(setup, (0, 0, 0)),
    )
    for row in scaled_rows(setup):
        if row.name not in freed and np.isin(model.value(row), (0, np.inf)).all():
            raise InputError(
                f"{named('scale_by')} multiplies {row.name}, which is {model.value(row)}, so it "
                f"would do nothing. State its value for a factor of 1, or {named('free')} it."
            )


def check_emission(calibration: Calibration, setup: Setup, record: Record) -> None:
    """Raise an InputError unless the setup can have that emission."""
    emission = calibration.emission
    if emission.is_plain:
        return
    if len(setup.detectors) > 1 or not watches_z(setup) or needs_engine(setup):
        raise InputError(
            f"counts, {named('mapping_error')} and {named('noise_ratio')} describe the two levels "
            "of one detector along z, without pulses, a cavity, an envelope or scaling. Leave them "
            "out for this setup."
        )
    if emission.is_discrete and any(record.paired):
        raise InputError(
            f"counts are real numbers, but these are I and Q. Check {named('channels')}."
        )


def stated_calibration(record: Record, setup: Setup, options: Reading) -> Calibration:
    """Build the calibration for tracking. Zeros and ones need no option to be known as such."""
    calibration = Calibration.of(record, options)
    check_emission(calibration, setup, record)
    if not calibration.emission.is_plain:
        calibration.emission.check(calibration.scale(setup, record.dt))
    can_be_bits = len(setup.detectors) == 1 and is_qnd(setup) and not needs_engine(setup)
    is_open = not options.emission and options.noise_ratio == 1 and not calibration.order
    if not (can_be_bits and is_open and record.longest) or any(record.paired):
        return calibration
    parts = []
    for span in record.excerpt(_FIRST_LOOK):
        inside = np.arange(span.samples) < record.lengths_in(span)[:, None]
        parts.append(record.raw(span, checked=False)[0][inside][:, 0])
        if len(np.unique(parts[0][:_FEW])) > _FEW // 2:  # as nearly always
            return calibration
    raw = np.concatenate(parts)
    if bits := find_bits(raw[~np.isnan(raw)], options.mapping_error):
        with suppress(InputError):  # else the checks will say what is wrong
            bits.check(calibration.scale(setup, record.dt))
            return replace(calibration, emission=bits)
    return calibration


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
            chunk, seen, states, past, innovations, log_likelihood + self._book(chunk)
        )
        if self.record.outcomes is not None:
            self.validation.add(*self.predictions(tracked))
        return tracked

    def log_likelihood(self, chunk: Chunk) -> np.ndarray:
        """Each shot's, as `feed` would give it, without the time that it takes to save states."""
        if self.record.outcomes is not None:
            return self.feed(chunk).log_likelihood
        if chunk.span.first == 0:
            self._start(chunk.span)
        seen, correction = self.as_gaussian(chunk)
        return np.asarray(
            self.runner.feed(seen, None, chunk.lengths) + correction + self._book(chunk)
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

    def _book(self, chunk: Chunk) -> np.ndarray:
        """Count a chunk's glitches, and give what it adds to the filter's log-likelihood.

        That is its Jacobian, less the density of the zeros that stand for what is left out.
        """
        setup, dt = self.estimator.setup, self.record.dt
        self.glitches, self.missing = self.glitches + chunk.glitches, self.missing + chunk.missing
        return np.asarray(chunk.log_jacobian - chunk.left_out * log_density_of_unseen(setup, dt))

    def _start(self, span: Span) -> None:
        self._last = self.record.initial(self.initial)[span.rows]
        factors = self.record.factors_of(span.rows)
        self.runner = self.resumed or Runner(self.estimator, self._last, self.threads, factors)
        self._effects = self._later_effects(span) if self.smooth else {}

    def _later_effects(self, span: Span) -> dict[int, np.ndarray]:
        """The effects after each stretch, by its first sample. Long shots are read twice."""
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
        """The expected outcome, the real one and its axis, of each shot that ends in this chunk."""
        span, lengths, record = tracked.chunk.span, tracked.chunk.lengths, self.record
        assert record.outcomes is not None
        ends = (lengths > 0) & (record.lengths[span.rows] == span.first + lengths)
        rows = observables(self.estimator.setup, record, span.rows)[ends]
        expected = expected_outcomes(rows, tracked.states[ends, lengths[ends]])
        return expected, record.outcomes[span.rows][ends], record.outcome_axis[span.rows][ends]
