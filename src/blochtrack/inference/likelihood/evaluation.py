"""The log-likelihood of many models in one pass over the shots, and its gradient by differences.

Differences need no backward pass, so they stream shots of any length, serve every parameter and
filter alike, and give the score of each stretch of samples, from which the errors follow.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.fft import irfft, rfft

from blochtrack import kernels, parallel, progress
from blochtrack.errors import InputError
from blochtrack.estimators import Signal, build
from blochtrack.estimators.base import NOTHING, due_before, log_density_of_zero
from blochtrack.inference.likelihood.calibration import Quadrature, subtract
from blochtrack.inference.likelihood.data import STRETCH, Block, Data
from blochtrack.inference.likelihood.jumps import TwoLevels, is_qnd
from blochtrack.inference.likelihood.model import Model
from blochtrack.records.record import Record
from blochtrack.simulation.batch import in_lanes
from blochtrack.simulation.modulation import needs_engine

Item = TypeVar("Item")
_FEW_SHOTS = 200  # with fewer, each block of a shot counts as a shot of its own
_SHOTS_PER_DELAY = 5  # and parameter, from which their scatter can stand for the curvature
_FADING = 6  # samples
_MODELS = 16  # in one task of a scan


def skew(model: Model, record: Record) -> float:
    """The log Jacobian of two quadratures of one channel that are not at right angles."""
    pairs = [(a, b) for a, b in zip(model.quadratures, model.quiet, strict=True) if b]
    pairs = [(model.quadratures[0], model.quadratures[1])] if record.shares_channel else pairs
    return sum(math.log(abs(math.sin(a.iq_angle - b.iq_angle)) + 1e-300) for a, b in pairs)


class Likelihood:
    """A model, made ready for the kernels. Creating it raises an InputError if it is no model."""

    def __init__(self, model: Model, data: Data, method: str = "bayes") -> None:
        self.model, setup = model, model.setup
        if method != "bayes" and setup.cavity:
            raise InputError("it knows no cavity.")
        is_classical = method == "bayes" and is_qnd(setup) and not needs_engine(setup)
        self.estimator = (
            TwoLevels(setup, data.dt) if is_classical else build(method, setup, data.dt)
        )
        applied = data.record.delays or [0.0] * len(model.delays)
        self.shifts = [
            (new - old) / data.dt for new, old in zip(model.delays, applied, strict=False)
        ]
        self.across = [own.curve("across") if own else () for own in model.ring_ups]
        self.estimator.prepare()
        self.needs_states = method != "bayes"
        self.steady = data.steady
        quadratures = *model.quadratures, *filter(None, model.quiet)
        self.log_jacobian = sum(q.log_jacobian for q in quadratures) + skew(model, data.record)
        self.slope = 0.0  # of a further term in u, which zeros and ones have
        if data.bits is not None:
            bits = model.bits(data.bits, data.dt)
            self.log_jacobian, self.slope = bits.correction(data.dt / model.setup.tau_meas[0])


class _BlockTerms:
    """Models on one block. What a model shares with the one before it is not computed again."""

    def __init__(self, block: Block, ends: np.ndarray, order: int, dt: float) -> None:
        self.block, self.dt, lanes = block, dt, len(ends)
        # The likelihood is conditioned on samples that lack their history.
        self.first, self.ends = max(order - block.first, 0), ends - block.first
        edges = np.append(np.arange(0, block.samples, STRETCH), block.samples).clip(self.first)
        self.counts = np.diff(np.minimum(edges[:, None], self.ends), axis=0)
        samples, spoilt = block.left_out
        np.subtract.at(self.counts, (samples // STRETCH, spoilt), samples >= self.first)
        cuts = np.concatenate([edges, self.ends, samples, samples + 1])
        self.due = due_before(cuts, block.samples)
        self.u = kernels.empty(block.samples, len(block.raw), lanes)
        self.calibrations: dict[int, Any] = {}  # that each detector's u has at present
        self.noises: dict[tuple[Any, ...], np.ndarray] = {}

    def fill(self, likelihood: Likelihood, memory: np.ndarray, terms: np.ndarray) -> None:
        """Add the log density of the raw values to terms[stretch, lane]."""
        model, u, first, parts = likelihood.model, self.u, self.block.first, []
        for k, own in enumerate(zip_longest(model.quadratures, model.baselines, fillvalue=())):
            if own != self.calibrations.get(k):
                self._calibrate(k, *own, likelihood.steady, u, k)
                self.calibrations[k] = own
        seen = self._shifted(likelihood.shifts) if any(likelihood.shifts) else u
        for run, estimator in likelihood.estimator.stretches(first * self.dt, len(u)):
            when = slice(run.start, run.stop)
            signal = Signal(model.setup, self.dt, seen[when], first + run.start, self.due[when])
            out = kernels.empty(len(run), 3, u.shape[2]) if likelihood.needs_states else NOTHING
            parts.append(np.asarray(estimator.update(memory, signal, out)))
        evidence = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if likelihood.slope:
            evidence += likelihood.slope * u[:, 0]
        constant = likelihood.log_jacobian
        evidence[self.block.left_out] = -log_density_of_zero(model.setup, self.dt) - constant
        Signal(model.setup, self.dt, u, 0, self.due).add_likelihood(
            evidence, self.ends, terms, self.first, STRETCH, constant
        )
        for k, quiet in enumerate(model.quiet):
            if quiet:
                across = likelihood.across[k] if likelihood.across else ()
                terms += self._noise(k, quiet, likelihood.steady, across)

    def _shifted(self, shifts: Sequence[float]) -> np.ndarray:
        """u with each detector moved earlier by so many samples.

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
        self, k: int, own: Any, baseline: Sequence[float], steady: bool, out: np.ndarray, row: int
    ) -> None:
        """Fill a row with a quadrature of one detector. A sample of 0 tells the filter nothing."""
        own.apply(self.block.raw[k], out, row, steady)
        subtract(out[:, row], baseline, self.block.first)
        out[:, row][self.block.left_out] = 0

    def _noise(
        self, k: int, quiet: Quadrature, steady: bool, baseline: tuple[float, ...]
    ) -> np.ndarray:
        if (key := (k, quiet, steady, baseline)) not in self.noises:
            samples, _, lanes = self.u.shape
            noise, terms = kernels.empty(samples, 1, lanes), kernels.zeros(*self.counts.shape)
            self._calibrate(k, quiet, baseline, steady, noise, 0)
            normal = kernels.zeros(samples, lanes), noise, np.full(1, 0.5), -math.log(math.tau) / 2
            kernels.shots.add_likelihood(*normal, self.first, self.ends, STRETCH, terms)
            self.noises[key] = terms
        return self.noises[key]


def _terms(
    data: Data, batch: int, likelihoods: Sequence[Likelihood], order: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block of a batch: [model, stretch, lane], and the samples in each stretch."""
    shots = data.shots[batch]
    ends = np.zeros(kernels.lanes_for(len(shots)))
    ends[: len(shots)] = np.minimum(data.record.lengths[shots], data.samples)
    starts = {
        r: in_lanes(data.record.initial(r)[shots]) for r in {x.model.initial for x in likelihoods}
    }
    factors = data.record.factors_of(shots)
    memories = [x.estimator.start_shots(starts[x.model.initial], factors, 0.0) for x in likelihoods]
    for block in data.blocks(batch):
        shared = _BlockTerms(block, ends, int(data.unscored(shots[0], order)), data.dt)
        terms = kernels.zeros(len(likelihoods), *shared.counts.shape)
        for arguments in zip(likelihoods, memories, terms, strict=True):
            shared.fill(*arguments)
        yield terms, shared.counts


def _in_tasks(data: Data, function: Callable[[int], Item], tasks: int) -> list[Item]:
    with progress.task("A pass over the record", tasks) as advance:

        def counted(task: int) -> Item:
            result = function(task)
            advance(1)
            return result

        return parallel.each(counted, range(tasks), data.threads)


def log_likelihoods(data: Data, likelihoods: Sequence[Likelihood], order: int) -> np.ndarray:
    """The total of each model, over the samples that have `order` earlier ones."""
    groups = [likelihoods[i : i + _MODELS] for i in range(0, len(likelihoods), _MODELS)]

    def run(task: int) -> np.ndarray:
        batch, group = divmod(task, len(groups))
        blocks = _terms(data, batch, groups[group], order)
        return sum((terms.sum(axis=(1, 2)) for terms, _ in blocks), np.zeros(len(groups[group])))

    found = np.concatenate([np.zeros(0), *_in_tasks(data, run, len(data.batches) * len(groups))])
    return np.asarray(np.nan_to_num(found.reshape(len(data.batches), -1).sum(axis=0), nan=-np.inf))


def ranked(
    data: Data, items: Iterable[Item], make: Callable[[Item], Model], order: int
) -> list[tuple[float, Item]]:
    """The items that make a model at all, each with its log-likelihood, the likeliest first."""
    valid, likelihoods = [], []
    for item in items:
        with suppress(InputError):
            likelihoods.append(Likelihood(make(item), data))
            valid.append(item)
    totals = log_likelihoods(data, likelihoods, order).tolist()
    return sorted(zip(totals, valid, strict=True), key=lambda pair: -pair[0])


class Scores(NamedTuple):
    """The gradient of the log-likelihood, and its scatter."""

    log_likelihood: float
    by_batch: np.ndarray  # [batch, parameter] of the gradient
    information: np.ndarray  # the scatter of short stretches' scores, which estimates the curvature
    scatter: np.ndarray  # that of whole shots', which also holds if the model is slightly off
    shots: int
    by_shot: np.ndarray  # [sum or sum of squares, parameter, shot] of an excerpt's stretches

    @property
    def gradient(self) -> np.ndarray:
        return np.asarray(self.by_batch.sum(axis=0))

    def of(self, chosen: list[int]) -> Self:
        """The scores of some of the parameters."""
        square = np.ix_(chosen, chosen)
        return self._replace(
            by_batch=self.by_batch[:, chosen],
            information=self.information[square],
            scatter=self.scatter[square],
            by_shot=self.by_shot[:, chosen],
        )


def _by_shot(
    data: Data, batch: int, likelihoods: Sequence[Likelihood], steps: np.ndarray, order: int
) -> tuple[Any, ...]:
    """The sums over one batch that `scores` needs."""
    size, few = len(steps), data.filled < _FEW_SHOTS
    total, squares, stretches, sums, own = 0.0, np.zeros((size, size)), 0, [], 0
    for terms, counts in _terms(data, batch, likelihoods, order):
        each = terms[1:]
        each -= terms[0]
        each *= 1 / steps[:, None, None]
        squares += each.reshape(size, -1) @ each.reshape(size, -1).T
        total, stretches = total + terms[0].sum(), stretches + int((counts > 0).sum())
        sums.append(each.sum(axis=1))
        sums = sums if few else [sum(sums)]
        own = own + np.einsum("psl,psl->pl", each, each) if data.is_kept else 0
    shots, kept = np.hstack(sums or [np.zeros((size, 1))]), np.zeros((2, size, 0))
    if data.is_kept and sums:
        kept = np.stack([sum(sums), own])[:, :, : len(data.shots[batch])]
    return (
        kept,
        shots.sum(axis=1),
        total,
        squares,
        stretches,
        shots @ shots.T,
        shots.any(axis=0).sum(),
    )


def scores(data: Data, likelihoods: Sequence[Likelihood], steps: np.ndarray, order: int) -> Scores:
    """By differences: likelihoods[1 + i] differs from the first by steps[i] in the parameter i."""
    parts = _in_tasks(
        data, lambda batch: _by_shot(data, batch, likelihoods, steps, order), len(data.batches)
    )
    kept, by_batch, *others = zip(*parts, strict=True)
    total, squares, stretches, shot_squares, shots = (np.sum(part, axis=0) for part in others)
    outer = np.outer(*[np.sum(by_batch, axis=0)] * 2)
    information, scatter = squares - outer / max(stretches, 1), shot_squares - outer / max(shots, 1)
    if likelihoods[0].shifts and shots > _SHOTS_PER_DELAY * len(steps):
        information = scatter  # a shift moves the scores from one stretch into the next
    return Scores(
        total, np.array(by_batch), information, scatter, int(shots), np.concatenate(kept, axis=2)
    )
