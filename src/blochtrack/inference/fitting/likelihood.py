"""The log-likelihood of many trials in one pass over the shots, and its gradient by differences.

Differences need no backward pass, so they stream shots of any length, serve every parameter and
filter alike, and give the score of each stretch of samples, from which the errors follow.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blochtrack import kernels, parallel, progress
from blochtrack.estimators import METHODS, Signal
from blochtrack.estimators.base import NOTHING
from blochtrack.inference.fitting.data import SPAN, Block, Data
from blochtrack.inference.fitting.trial import Chain, Trial
from blochtrack.simulation.batch import in_lanes

_FEW_SHOTS = 200  # with fewer, each block of a shot counts as a shot of its own
_TRIALS = 16  # in one task of a scan


class Scorer:
    """A trial, made ready for the kernels. Creating it raises an InputError if it is no model."""

    def __init__(self, trial: Trial, data: Data, method: str = "bayes") -> None:
        self.trial, self.estimator = trial, METHODS[method](trial.setup, data.dt)
        self.needs_states = method != "bayes"
        self.estimator.prepare()
        steady = data.record.prepared is None and not any(trial.initial)
        self.chains = {
            c: (c.weights(), c.taps(steady)) for c in (*trial.chains, *filter(None, trial.quiet))
        }
        self.log_jacobian = sum(chain.log_jacobian for chain in trial.chains)
        pairs = [(c, quiet) for c, quiet in zip(trial.chains, trial.quiet, strict=True) if quiet]
        self.log_jacobian += sum(quiet.log_jacobian for _, quiet in pairs)
        if len(set(data.record.channel_of)) < len(trial.chains):
            pairs = [(trial.chains[0], trial.chains[1])]
        self.log_jacobian += sum(
            math.log(abs(math.sin(a.angle - b.angle)) + 1e-300) for a, b in pairs
        )


class _Batch:
    """Trials on one batch of shots. A part that several trials share is computed once."""

    def __init__(self, data: Data, number: int, scorers: Sequence[Scorer], order: int) -> None:
        self.data, self.number, self.scorers, self.order = data, number, scorers, order
        shots = data.shots[number]
        self.ends = np.zeros(kernels.lanes_for(len(shots)))
        self.ends[: len(shots)] = np.minimum(data.record.lengths[shots], data.samples)
        starts = {
            initial: in_lanes(data.initial(trial, shots))
            for initial, trial in {s.trial.initial: s.trial for s in scorers}.items()
        }
        self.memories = [s.estimator.start(starts[s.trial.initial]) for s in scorers]

    def _calibrate(
        self, block: Block, scorer: Scorer, chain: Chain, k: int, out: np.ndarray, row: int
    ) -> None:
        weights, taps = scorer.chains[chain]
        kernels.fitting.calibrate(block.raw[k], weights, taps, self.scratch, out, row)

    def scores(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each block: [trial, stretch, lane], and the number of samples in each stretch."""
        lanes = len(self.ends)
        for block in self.data.blocks(self.number):
            # The likelihood is conditioned on samples that lack their history.
            first, ends = max(self.order - block.first, 0), self.ends - block.first
            edges = np.append(np.arange(0, block.samples, SPAN), block.samples).clip(first)
            counts = np.diff(np.minimum(edges[:, None], ends), axis=0)
            terms = kernels.empty(len(self.scorers), len(counts), lanes)
            self.scratch = kernels.empty(len(block.raw[0]), lanes)
            u, w = (
                kernels.empty(block.samples, len(block.raw), lanes),
                kernels.empty(block.samples, 1, lanes),
            )
            noise: dict[tuple[int, Chain], np.ndarray] = {}
            for scorer, memory, total in zip(self.scorers, self.memories, terms, strict=True):
                np.multiply(counts, scorer.log_jacobian, out=total)
                for k, chain in enumerate(scorer.trial.chains):
                    self._calibrate(block, scorer, chain, k, u, k)
                setup, parts = scorer.trial.setup, []
                for run, estimator in scorer.estimator.stretches(
                    block.first * self.data.dt, block.samples
                ):
                    signal = Signal(
                        setup, self.data.dt, u[run.start : run.stop], block.first + run.start
                    )
                    parts.append(
                        estimator.update(
                            memory,
                            signal,
                            kernels.empty(len(run), 3, lanes) if scorer.needs_states else NOTHING,
                        )
                    )
                evidence = parts[0] if len(parts) == 1 else np.concatenate(parts)  # type: ignore[arg-type]
                Signal(setup, self.data.dt, u, 0).add_likelihood(evidence, ends, total, first, SPAN)  # type: ignore[arg-type]
                for k, quiet in enumerate(scorer.trial.quiet):
                    if quiet and (k, quiet) not in noise:
                        self._calibrate(block, scorer, quiet, k, w, 0)
                        noise[k, quiet] = kernels.zeros(*counts.shape)
                        unit = np.full(1, 0.5), -math.log(math.tau) / 2
                        kernels.shots.add_likelihood(
                            kernels.zeros(block.samples, lanes),
                            w,
                            *unit,
                            first,
                            ends,
                            SPAN,
                            noise[k, quiet],
                        )
                    if quiet:
                        total += noise[k, quiet]
            yield terms, counts


def _over_batches(
    data: Data, function: Callable[[int], np.ndarray], tasks: int
) -> list[np.ndarray]:
    with progress.task("A pass over the record", tasks) as advance:

        def counted(task: int) -> np.ndarray:
            result = function(task)
            advance(1)
            return result

        return parallel.each(counted, range(tasks), data.threads)


def totals(data: Data, scorers: Sequence[Scorer], order: int) -> np.ndarray:
    """`order` is the history that a sample needs in order to count."""
    groups = [scorers[first : first + _TRIALS] for first in range(0, len(scorers), _TRIALS)]

    def run(task: int) -> np.ndarray:
        batch, group = divmod(task, len(groups))
        scores = _Batch(data, batch, groups[group], order).scores()
        return sum((terms.sum(axis=(1, 2)) for terms, _ in scores), np.zeros(len(groups[group])))

    found = np.concatenate(
        [np.zeros(0), *_over_batches(data, run, len(data.batches) * len(groups))]
    )
    return np.asarray(np.nan_to_num(found.reshape(len(data.batches), -1).sum(axis=0), nan=-np.inf))


class Slopes(NamedTuple):
    log_likelihood: float
    by_batch: np.ndarray  # [batch, parameter] of the gradient
    information: np.ndarray  # the scatter of short stretches' scores, which estimates the curvature
    scatter: np.ndarray  # that of whole shots', which also holds if the model is slightly off
    shots: int

    @property
    def gradient(self) -> np.ndarray:
        return np.asarray(self.by_batch.sum(axis=0))


def slopes(data: Data, scorers: Sequence[Scorer], steps: np.ndarray, order: int) -> Slopes:
    """scorers[1 + i] differs from scorers[0] by steps[i] in the parameter i."""
    size, few = len(steps), np.count_nonzero(data.lengths) < _FEW_SHOTS

    def run(batch: int) -> np.ndarray:
        sums, groups = np.zeros((2 * size + 2, size + 2)), []
        for terms, counts in _Batch(data, batch, scorers, order).scores():
            scores = (terms[1:] - terms[0]) / steps[:, None, None]
            flat = scores.reshape(size, -1)
            sums[:size, :size] += flat @ flat.T
            sums[-1, :2] += terms[0].sum(), np.count_nonzero(counts)
            groups.append(scores.sum(axis=1))
        shots = (
            np.concatenate(groups, axis=1) if few and groups else sum(groups, np.zeros((size, 1)))
        )
        sums[size : 2 * size, :size], sums[-2, :size] = shots @ shots.T, shots.sum(axis=1)
        sums[-1, 2] = np.count_nonzero(shots.any(axis=0))
        return sums

    parts = np.array(_over_batches(data, run, len(data.batches)))
    total = parts.sum(axis=0)
    (log_likelihood, stretches, shots), outer = (
        total[-1, :3],
        np.outer(total[-2, :size], total[-2, :size]),
    )
    information = total[:size, :size] - outer / max(stretches, 1)
    scatter = total[size : 2 * size, :size] - outer / max(shots, 1)
    return Slopes(log_likelihood, parts[:, -2, :size], information, scatter, int(shots))
