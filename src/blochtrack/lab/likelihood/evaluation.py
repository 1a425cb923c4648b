"""The log-likelihood of many models, in one pass over the shots."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np
from scipy.fft import irfft, rfft

from blochtrack.lab.likelihood import outcomes
from blochtrack.lab.likelihood.calibration import (
    Calibration,
    Quadrature,
    highpass_step,
    subtract,
    undo_highpass,
)
from blochtrack.lab.likelihood.data import STRETCH, Block, Data
from blochtrack.lab.likelihood.jumps import turning_rate, watches_z
from blochtrack.lab.likelihood.markov import TwoLevels
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Estimator, Signal, build
from blochtrack.qubit.estimators.base import NOTHING
from blochtrack.qubit.estimators.walk import Scoring, Walk, shots_last
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import drive_generator, ensemble_generator, evolution, propagator
from blochtrack.qubit.model.timeline import pieces
from blochtrack.qubit.simulation.batch import in_lanes
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.support import parallel, progress
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError

Item = TypeVar("Item")
_FADING = 6  # samples
_MODELS = 16  # in one task of a scan


def skew(model: Model, record: Record) -> float:
    """Give the log Jacobian of two quadratures of one channel that are not at right angles."""
    pairs = [(a, b) for a, b in zip(model.quadratures, model.quiet, strict=True) if b]
    pairs = [(model.quadratures[0], model.quadratures[1])] if record.shares_channel else pairs
    return sum(math.log(abs(math.sin(a.iq_angle - b.iq_angle)) + 1e-300) for a, b in pairs)


def log_jacobian_of_gains(setup: Setup, calibration: Calibration, record: Record) -> float:
    """Give a sample's log Jacobian from the raw values to (value - offset) / gain."""
    gains = sum(math.log(abs(q.gain)) for q in calibration.quadratures)
    return skew(Model.of(setup, (0, 0, 0), calibration), record) - gains


def _ensemble_map(setup: Setup, time: float) -> np.ndarray:
    """Give the map of the mean state over that time. Backwards, only the drive can be undone."""
    if time > 0:
        return evolution(ensemble_generator, pieces(setup, 0.0, time), time)
    return propagator(drive_generator(setup), time)


class Likelihood:
    """A model, made ready for the kernels. Creating it raises an InputError if it is no model."""

    def __init__(self, model: Model, data: Data, method: str = "bayes") -> None:
        self.model, setup = model, model.setup
        self.signal_model = replace(model, quiet=(), ring_ups=())  # all that the filter depends on
        if method != "bayes" and (setup.cavity or setup.path_names):
            raise InputError("it knows no cavity and no noise.")
        applied = data.record.delays or [0.0] * len(model.delays)
        self.shifts = [
            (new - old) / data.dt for new, old in zip(model.delays, applied, strict=False)
        ]
        self.lead: np.ndarray | None = None  # maps the first state to that at the first sample
        if len(self.shifts) == 1 and data.is_aligned and not needs_engine(setup):
            time = -self.shifts.pop() * data.dt  # for a lone detector, moving the clock is exact
            self.lead, setup = _ensemble_map(setup, time), setup.later(time)
        self.record = model.labels.applied_to(data.record)
        self.has_outcomes = self.record.outcomes is not None
        is_chain = watches_z(setup) and not (turning_rate(setup) or needs_engine(setup))
        self.estimator: Estimator
        if method == "bayes" and is_chain and not self.has_outcomes:
            self.estimator = TwoLevels(setup, data.dt)
        else:
            self.estimator = build(method, setup, data.dt)
        # An outcome goes by the record's clock, which the lead has not moved.
        self.on_time = self.estimator if self.lead is None else build(method, model.setup, data.dt)
        self.across = [ring_up.curve("across") if ring_up else () for ring_up in model.ring_ups]
        self.estimator.prepare()
        self.needs_states = method != "bayes"
        self.steady = data.steady
        quadratures = *model.quadratures, *filter(None, model.quiet)
        self.log_jacobian = sum(q.log_jacobian for q in quadratures) + skew(model, data.record)
        self.log_jacobian += model.calibration.log_jacobian_of_highpass(data.dt)
        if model.emission.is_discrete:
            self.log_jacobian = 0.0
        if not model.emission.is_plain:
            model.emission.check(model.scale(data.dt))


class _BlockTerms:
    """Models on one block. What a model shares with the one before it is not computed again."""

    def __init__(
        self, data: Data, shots: np.ndarray, block: Block, ends: np.ndarray, order: int
    ) -> None:
        self.block, self.dt, lanes = block, data.dt, len(ends)
        # The likelihood is conditioned on samples that lack their history.
        first = max(int(data.unscored(shots[0], order)) - block.first, 0)
        self.left_out = block.left_out(order)
        self.ends = ends - block.first
        self.scoring = Scoring(block.samples, self.ends, self.left_out, first, STRETCH)
        steering = data.record.controls(shots, block.first, block.samples)
        self.steering = [x if x is None else shots_last(x, lanes) for x in steering]
        self.counts = self.scoring.counts()
        self.u = kernels.empty(block.samples, len(block.raw), lanes)
        self.calibrations: dict[int, Any] = {}  # that each detector's u has at present
        self.sums: dict[Any, np.ndarray] = {}  # behind a high-pass, of u up to the block's end
        self.noises: dict[tuple[Any, ...], np.ndarray] = {}
        self.measured = np.zeros(0, int)  # the lanes whose shots end here, in an outcome
        if (results := data.record.outcomes) is not None:
            last = data.record.lengths[shots] - 1 - block.first
            is_here = (last >= 0) & (last < np.minimum(self.ends[: len(shots)], block.samples))
            self.measured = np.flatnonzero(is_here & (results[shots] != 0))
            self.shots, self.last = shots[self.measured], last[self.measured]

    def fill(self, likelihood: Likelihood, walk: Walk, terms: np.ndarray, sums: dict) -> None:
        """Add the log density of the signals to terms[stretch, lane], after those `sums`."""
        model = likelihood.model
        u = self.u
        first = self.block.first
        chain = zip_longest(model.quadratures, model.baselines, model.highpass, fillvalue=())
        for k, settings in enumerate(chain):
            if settings != self.calibrations.get(k):
                quadrature, baseline, corner = settings
                self._calibrate(k, quadrature, baseline, likelihood.steady, u, k)
                if corner:
                    step = highpass_step(corner, self.dt)
                    self.sums[k, settings] = undo_highpass(
                        u[:, k], step, sums.get((k, settings), 0.0)
                    )
                    u[:, k][self.left_out] = 0
                self.calibrations[k] = settings
        seen, correction = (
            self._shift_detectors(likelihood.shifts) if any(likelihood.shifts) else u,
            None,
        )
        if not model.emission.is_plain:
            u = seen = kernels.empty(*u.shape)
            seen[:, 0], correction = model.emission.as_gaussian(self.u[:, 0], model.scale(self.dt))
            seen[:, 0][self.left_out] = 0
        states = NOTHING
        is_hidden = len(self.measured) and outcomes.hidden_size(likelihood.estimator)
        if likelihood.needs_states or (len(self.measured) and not is_hidden):
            states = kernels.empty(len(u), 3, u.shape[2])
        signal = Signal(model.setup, self.dt, seen, first, self.scoring.due)
        signal.unseen = self.scoring.unseen
        signal.drive, signal.axes = self.steering
        stretches = likelihood.estimator.stretches(first * self.dt, len(u))
        ends = self.ends if is_hidden else None
        evidence = np.asarray(walk.advance(signal, stretches, states, ends=ends))
        if correction is not None:
            evidence += correction
        unshifted = Signal(model.setup, self.dt, u, first, self.scoring.due)
        self.scoring.add(unshifted, evidence, terms, likelihood.log_jacobian)
        if len(self.measured):
            lanes = self.measured
            last = walk.ended.T[lanes] if is_hidden else states[self.last, :, lanes]
            terms[self.last // STRETCH, lanes] += self._outcomes(likelihood, last)

    def add_quiet(self, likelihood: Likelihood, terms: np.ndarray) -> None:
        """Add the log density of the quadratures without signal."""
        for k, quiet in enumerate(likelihood.model.quiet):
            if quiet:
                across = likelihood.across[k] if likelihood.across else ()
                terms += self._noise(k, quiet, likelihood.steady, across)

    def _outcomes(self, likelihood: Likelihood, last: np.ndarray) -> np.ndarray:
        """Give the log probability of each outcome that follows a sample of this block."""
        record = likelihood.record
        assert record.outcomes is not None
        expected = outcomes.expected_outcomes(likelihood.on_time, record, self.shots, last)
        return outcomes.log_probabilities(record.outcomes[self.shots], expected)

    def _shift_detectors(self, shifts: Sequence[float]) -> np.ndarray:
        """Move each detector of u earlier by so many samples.

        A shift of the phases keeps white noise white, so that the likelihoods compare. It fades out
        towards a shot's ends, where it would wrap around.
        """
        samples = len(u := self.u)
        moved, t = kernels.empty(*u.shape), np.arange(samples)[:, None] + 0.5
        moved[:], ends = u, self.ends.clip(1, samples)
        inside = (np.minimum(t, ends - t) / np.minimum(_FADING, ends / 4)).clip(0, 1)
        window = np.sin(np.pi / 2 * inside)
        cycles = np.fft.rfftfreq(samples)[:, None] % 0.5  # the highest frequency cannot turn
        for k, shift in ((k, shift) for k, shift in enumerate(shifts) if shift):
            change = rfft(window * u[:, k], axis=0) * np.expm1(1j * math.tau * shift * cycles)
            moved[:, k] += window * irfft(change, samples, axis=0)
        return moved

    def _calibrate(
        self,
        k: int,
        quadrature: Any,
        baseline: Sequence[float],
        steady: bool,
        out: np.ndarray,
        row: int,
    ) -> None:
        """Fill a row with a quadrature of one detector. A sample of 0 tells the filter nothing."""
        quadrature.apply(self.block.raw[k], out, row, steady)
        subtract(out[:, row], baseline, self.block.first)
        out[:, row][self.left_out] = 0

    def _noise(
        self, k: int, quiet: Quadrature, steady: bool, baseline: tuple[float, ...]
    ) -> np.ndarray:
        """Give the log density of a quadrature without signal."""
        if (key := (k, quiet, steady, baseline)) not in self.noises:
            samples, _, lanes = self.u.shape
            noise, terms = kernels.empty(samples, 1, lanes), kernels.zeros(*self.counts.shape)
            self._calibrate(k, quiet, baseline, steady, noise, 0)
            normal = kernels.zeros(samples, lanes), noise, np.full(1, 0.5), -math.log(math.tau) / 2
            kernels.shots.add_likelihood(*normal, self.scoring.first, self.ends, STRETCH, terms)
            self.noises[key] = terms
        return self.noises[key]


def log_density_terms(
    data: Data, batch: int, likelihoods: Sequence[Likelihood], order: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each block of a batch [model, stretch, lane], and each stretch's samples."""
    shots = data.shots[batch]
    ends = np.zeros(kernels.lanes_for(len(shots)))
    ends[: len(shots)] = np.minimum(data.record.lengths[shots], data.samples)
    factors = data.record.factors_of(shots)

    @cache
    def first_states(initial: Vector, error: float) -> np.ndarray:
        return (1 - 2 * error) * in_lanes(data.record.initial(initial, 0.0)[shots])

    walks = []
    for x in likelihoods:
        start = first_states(x.model.initial, x.model.labels.preparation_error)
        if x.lead is not None:
            start = x.lead[:3, :3] @ start + x.lead[:3, 3:]
        walks.append(Walk(x.estimator, start, factors, 0.0))
    first = likelihoods[0]
    repeats_first = [x is not first and x.signal_model == first.signal_model for x in likelihoods]
    sums: dict[Any, np.ndarray] = {}
    for block in data.blocks(batch):
        shared = _BlockTerms(data, shots, block, ends, order)
        terms = kernels.zeros(len(likelihoods), *shared.counts.shape)
        for i, x in enumerate(likelihoods):
            if repeats_first[i]:
                terms[i] = terms[0] + (x.log_jacobian - first.log_jacobian) * shared.counts
            else:
                shared.fill(x, walks[i], terms[i], sums)
        for x, row in zip(likelihoods, terms, strict=True):
            shared.add_quiet(x, row)
        sums = shared.sums
        yield terms, shared.counts


def in_tasks(data: Data, function: Callable[[int], Item], tasks: int) -> list[Item]:
    """Run tasks on the threads, and show their progress."""
    with progress.task("A pass over the record", tasks) as advance:

        def counted(task: int) -> Item:
            result = function(task)
            advance(1)
            return result

        return parallel.each(counted, range(tasks), data.threads)


def log_likelihoods(data: Data, likelihoods: Sequence[Likelihood], order: int) -> np.ndarray:
    """Give the total of each model, over the samples that have `order` earlier ones."""
    groups = [likelihoods[i : i + _MODELS] for i in range(0, len(likelihoods), _MODELS)]

    def run(task: int) -> np.ndarray:
        batch, group = divmod(task, len(groups))
        blocks = log_density_terms(data, batch, groups[group], order)
        return sum((terms.sum(axis=(1, 2)) for terms, _ in blocks), np.zeros(len(groups[group])))

    totals = np.concatenate([np.zeros(0), *in_tasks(data, run, len(data.batches) * len(groups))])
    return np.asarray(np.nan_to_num(totals.reshape(len(data.batches), -1).sum(axis=0), nan=-np.inf))


def rank_by_likelihood(
    data: Data, items: Iterable[Item], make: Callable[[Item], Model], order: int
) -> list[tuple[float, Item]]:
    """Rank the items that make a model at all by their log-likelihood, the likeliest first."""
    valid, likelihoods = [], []
    for item in items:
        with suppress(InputError):
            likelihoods.append(Likelihood(make(item), data))
            valid.append(item)
    totals = log_likelihoods(data, likelihoods, order).tolist()
    return sorted(zip(totals, valid, strict=True), key=lambda pair: -pair[0])
