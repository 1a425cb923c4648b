"""The stationary fidelity of estimators on the same trajectories (common random numbers).

Each trajectory is burnt in and then averaged over time, and the error comes from the spread of
these independent averages. Every estimator has its own burn-in and stops at its own batch, so its
value does not depend on which others are measured with it.

Much of an average's noise is cancelled by four control variates. Between two scorings, the state
and the mean signal deviate from what the earlier state leads one to expect. These deviations have
the mean 0, also when they are projected on the earlier state or estimate. That is a property of the
simulator's own step, and owes nothing to an exact fidelity. Noise on an offset leaves only the
state's two, and any other noise none. The first two moments of the noise's path then serve.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import Estimator, Signal
from blochtrack.qubit.estimators.base import signal_weights
from blochtrack.qubit.estimators.general import General
from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import ensemble_generator, propagator
from blochtrack.qubit.simulation.batch import Batch, buffers, maps_for, new_batch
from blochtrack.qubit.simulation.lattice import LatticeBatch
from blochtrack.qubit.simulation.splitting import mean_maps, split
from blochtrack.support import parallel
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.sampling.latency import later_states
from blochtrack.sweep.sampling.moments import ControlVariates
from blochtrack.sweep.sampling.steps import fewest_trajectories, round_up, suits_single_precision
from blochtrack.sweep.sampling.task import Task, stops

LEAST_STEPS = 2**14  # that a trajectory is averaged over
LENGTH_PER_BURN_IN = 8
_AHEAD = 2**20  # samples over all lanes
BLOCK = 128  # samples in a block, which then stays in the second-level cache


class Scoring(NamedTuple):
    """An estimator, and when it is scored against the true state."""

    estimator: Estimator
    every: int  # samples between estimates; it divides BLOCK
    burn_in: float
    latency: float = 0.0
    response_time: float = 0.0


class Grid(NamedTuple):
    """An estimator sees the mean signal over `steps` steps of dt.

    A trajectory can be cut into such samples at several evenly spaced offsets, the `phases`. Their
    estimates are only partly correlated, and cost far less than more trajectories would.
    """

    dt: float
    steps: int = 1
    phases: int = 1
    lattice: bool = False  # whether it takes the cheaper step
    ahead: int = 0  # blocks that are simulated at once, for a user's estimator

    @property
    def block(self) -> int:
        """The samples in a block."""
        return max(min(BLOCK, 2048 // self.steps), 1)

    def ahead_for(self, estimator: UserEstimator) -> "Grid":
        """Simulate as many blocks at once as fit, and far more than the estimator remembers."""
        blocks = max(_AHEAD // (self.block * self.phases * kernels.LANES), 1)
        while blocks * self.block < estimator.overlap:
            blocks *= 2
        return self._replace(ahead=blocks)

    def span(self, scoring: Scoring) -> range:
        """The blocks in which the estimator is scored."""
        burn_in = scoring.burn_in / self.dt
        size = self.block * self.steps
        length = max(LEAST_STEPS, LENGTH_PER_BURN_IN * burn_in)
        return range(first := round_up(burn_in / size), first + round_up(length / size))


def seconds(task: Task, grid: Grid, scoring: Scoring, width: float) -> tuple[float, float]:
    """Estimates of the time for the trajectories, and for the estimator on them."""
    span = grid.span(scoring)
    variance_time = costs.variance_time(scoring.estimator, width)
    length = len(span) * grid.block * grid.steps
    variance_time += costs.noise_variance_time(task.setup, length * grid.dt)
    least = length * max(kernels.LANES, fewest_trajectories(task, length * grid.dt))
    steps = max(least, variance_time / task.shard_target**2 / grid.dt) * span.stop / len(span)
    low_pass = 0.5 * grid.steps if scoring.response_time else 0
    per_sample = scoring.estimator.cost() + 2.5 / scoring.every + low_pass
    estimating = steps * per_sample * grid.phases / grid.steps * costs.NANOSECOND
    simulating = steps * (costs.step(task.setup, grid.lattice) + costs.NANOSECOND / 2)
    if scoring.latency and task.setup.noise_moves_state:
        return simulating, estimating + 3 * simulating
    return simulating, estimating * (0.3 if scoring.latency else 1)


def megabytes(grid: Grid, scoring: Scoring) -> float:
    """Estimate what an estimator's memory, and the blocks that it needs at once, add to a job."""
    ahead = 8 * 24 * grid.ahead * grid.block  # the states, the record, and a function's own arrays
    return (scoring.estimator.bytes_per_lane() + ahead) * grid.phases * kernels.LANES / 1e6


def _fine_blocks(
    batch: Batch, dt: float, every: int, states: np.ndarray, records: dict[float, np.ndarray]
) -> Iterator[None]:
    """Fill the states and each response time's record, with a sample each `every` steps."""
    while list(records) == [0.0]:
        batch.advance(states, records[0.0], every)
        yield
    detectors = next(iter(records.values())).shape[1]
    size = max(BLOCK // every, 1)
    all_states, signal = buffers(size * every, detectors)
    memories = {time: kernels.zeros(detectors, kernels.LANES) for time in records}
    while True:
        for first in range(0, len(states), size):
            steps = every * min(size, len(states) - first)
            batch.advance(all_states[:steps], signal[:steps])
            states[first : first + size] = all_states[every - 1 : steps : every]
            for time, record in records.items():
                closing = -math.expm1(-dt / time) if time else 1.0
                out = record[first : first + size]
                lag = closing * time / dt
                kernels.linear.low_pass(memories[time], 1 - closing, lag, signal[:steps], out)
        yield


def _blocks(
    batch: Batch, grid: Grid, detectors: int, response_times: set[float]
) -> Iterator[tuple[np.ndarray, dict[float, np.ndarray]]]:
    """Blocks of states and records without end. Each phase has a copy of the lanes."""
    size, phases, lanes = grid.block, grid.phases, kernels.LANES
    states = kernels.empty(size * phases, 3, lanes)
    records = {
        time: kernels.zeros(size * phases + phases - 1, detectors, lanes) for time in response_times
    }
    fresh = {time: record[phases - 1 :] for time, record in records.items()}
    wide_states = kernels.empty(size, 3, phases * lanes)
    wide = {time: kernels.empty(size, detectors, phases * lanes) for time in records}
    for _ in _fine_blocks(batch, grid.dt, grid.steps // phases, states, fresh):
        if phases == 1:
            yield states, records
            continue
        kernels.scores.by_phase(states, wide_states)
        for time, record in records.items():
            kernels.scores.by_phase(record, wide[time])
            record[: phases - 1] = record[size * phases :]
        yield wide_states, wide


class _Block(NamedTuple):
    number: int
    before: np.ndarray  # the states ahead of it
    states: np.ndarray
    signals: dict[float, Signal]  # by the response time
    later: dict[float, np.ndarray]  # the states by the latency, if noise moves them
    noise: np.ndarray  # the control variates of the noise at its end


def _stretches(
    task: Task, grid: Grid, make_batch: Callable[[], Batch], scorings: list[Scoring], stop: int
) -> Iterator[list[_Block]]:
    """Yield one block at a time, or copies of as many as the grid simulates ahead."""
    detectors = len(task.setup.detectors)
    batch = make_batch()
    if grid.lattice:
        batch = LatticeBatch(batch, suits_single_precision(task, grid.dt))
    blocks = _blocks(batch, grid, detectors, {scoring.response_time for scoring in scorings})
    later = later_states(
        {s.latency for s in scorings if s.latency and task.setup.noise_moves_state},
        grid.dt,
        detectors,
        make_batch,
        lambda copy: (states for states, _ in _blocks(copy, grid, detectors, {0.0})),
    )
    before = kernels.zeros(1, 3, grid.phases * kernels.LANES)  # the first block is never scored
    keep = np.copy if grid.ahead else np.asarray
    width = grid.dt * grid.steps
    stretch = []
    for number, (states, records) in zip(range(stop), blocks, strict=False):
        signals = {
            time: Signal(task.setup, width, keep(record), number * grid.block)
            for time, record in records.items()
        }
        noise = batch.noise_controls()
        stretch.append(_Block(number, keep(before), keep(states), signals, next(later), noise))
        if len(stretch) >= grid.ahead or number == stop - 1:
            parallel.checkpoint()
            yield stretch
            stretch = []
        before[0] = states[-1]


class _Deviations:
    """The control variates of all estimators that are scored each `every` samples of one signal."""

    def __init__(self, task: Task, grid: Grid, every: int) -> None:
        step = LatticeBatch if grid.lattice else Batch
        lanes = grid.phases * kernels.LANES
        splitting = split(task.setup, grid.dt)
        self.forward, signals = mean_maps(splitting, every * grid.steps, step.outcome_means)
        self.expected = signal_weights(task.setup).T @ signals
        self.rows = kernels.empty(4 * (grid.block // every), 3, lanes)
        self.totals = kernels.empty(1, 3, lanes)
        self.first = -1

    def of(self, before: np.ndarray, states: np.ndarray, signal: Signal) -> tuple[Any, Any]:
        if signal.first != self.first:
            maps = (self.forward, self.expected)
            self.first = signal.first
            kernels.scores.deviations(before, states, signal.vector, *maps, self.rows, self.totals)
        return self.rows, self.totals


class _Scorer:
    """One estimator on one batch, for the scorings that differ only in their latency."""

    def __init__(
        self, task: Task, grid: Grid, scorings: dict[int, Scoring], scratch: np.ndarray
    ) -> None:
        self.scorings = scorings
        self.scoring = next(iter(scorings.values()))
        self.phases = grid.phases
        self.span = grid.span(self.scoring)
        lanes = scratch.shape[2]
        self.out = scratch[: grid.block // self.scoring.every]
        self.samples = len(self.span) * len(self.out) * grid.phases  # of a trajectory
        initial = np.reshape(task.initial, (3, 1)) + np.zeros(lanes)
        self.memory = self.scoring.estimator.start(initial)
        self.latencies = [scoring.latency for scoring in scorings.values() if scoring.latency]
        believed = self.scoring.estimator.setup
        self.is_informed = believed.without_noise() == task.setup.without_noise()
        self.forecasts = bool(self.latencies) and believed.noise_moves_state
        self.forward = np.array([_forward(task.setup, latency) for latency in self.latencies])
        self.predicted = np.array([_forward(believed, latency) for latency in self.latencies])
        self.sums = kernels.zeros(4, 3, lanes)
        self.delayed = kernels.zeros(len(self.latencies), lanes)
        self.noise: Any = 0.0
        self.controls = 0  # of the state's deviation, and of the signal's
        if costs.has_control(task.setup):  # a signal may lag, or have an offset
            self.controls = 1 if self.scoring.response_time or task.setup.is_noisy else 2

    def score(self, stretch: list[_Block], shared: _Deviations) -> None:
        estimator = self.scoring.estimator
        blocks = stretch[: max(self.span.stop - stretch[0].number, 0)]
        signals = [block.signals[self.scoring.response_time] for block in blocks]
        memories = [self.memory] * len(blocks)
        if isinstance(estimator, UserEstimator) and blocks:
            memories, self.memory = estimator.estimate_ahead(self.memory, signals)
        for block, signal, memory in zip(blocks, signals, memories, strict=True):
            seen = signal  # the control variates weigh the detectors as the true setup does
            if not self.is_informed:
                seen = Signal(estimator.setup, signal.dt, signal.record, signal.first)
            now = estimator.at(signal.first * signal.dt, estimator.dt)
            forecasts = []
            if self.forecasts and isinstance(now, General):
                forecasts = now.forecasting(memory, seen, self.out, self.latencies)
            else:
                now.update(memory, seen, self.out)
            if block.number in self.span:
                deviations = shared.of(block.before, block.states, signal)
                kernels.scores.fidelity(*deviations, self.out, self.sums)
                self._score_later(block, forecasts)
                self.noise = self.noise + block.noise

    def _score_later(self, block: _Block, forecasts: list[np.ndarray]) -> None:
        """Score each latency. Where the later state or estimate is at hand, it needs no map."""
        for i, latency in enumerate(self.latencies):
            kernels.scores.delayed_fidelity(
                block.later.get(latency, block.states),
                forecasts[i] if forecasts else self.out,
                self.scoring.every,
                np.eye(4)[None] if block.later else self.forward[i : i + 1],
                self.predicted[i : i + 1],
                self.scoring.estimator.has_model and not forecasts,
                self.delayed[i : i + 1],
            )

    def _mean(self, sums: Any) -> np.ndarray:
        return np.asarray(np.reshape(sums, (-1, self.phases, kernels.LANES)).sum(1) / self.samples)

    def averages(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each scoring, the trajectories' F, length and cos φ, and their controls."""
        (overlap, cosine, _), (length, *of_state), of_estimate, _ = self.sums
        controls = self._mean([*of_state[: self.controls], *of_estimate[: self.controls]])
        controls = np.vstack([controls, self.noise / len(self.span)])
        for i, scoring in self.scorings.items():
            latency = scoring.latency
            fidelity = self.delayed[self.latencies.index(latency)] if latency else overlap
            yield i, self._mean([fidelity, length, cosine]), controls


@lru_cache(maxsize=256)
def _forward(setup: Setup, latency: float) -> np.ndarray:
    return propagator(ensemble_generator(setup), latency)


def measure(task: Task, grid: Grid, scorings: Sequence[Scoring]) -> list[dict[str, Any]]:
    """Give a row for each scoring, adding batches until its standard error meets the target."""
    width = grid.dt * grid.steps
    splitting = maps_for(task.setup, grid.dt)
    stream = task.stream(grid.dt, width)
    scratch = kernels.empty(grid.block, 3, grid.phases * kernels.LANES)
    totals = [ControlVariates() for _ in scorings]
    errors: list[list[float]] = [[] for _ in scorings]
    samples = {}
    running = list(range(len(scorings)))
    keys = {(scoring.every, scoring.response_time) for scoring in scorings}
    shared = {key: _Deviations(task, grid, key[0]) for key in keys}
    for number in count():
        alike: dict[Scoring, dict[int, Scoring]] = {}
        for i in running:
            alike.setdefault(scorings[i]._replace(latency=0.0), {})[i] = scorings[i]
        scorers = [_Scorer(task, grid, group, scratch) for group in alike.values()]
        make_batch = partial(new_batch, splitting, task.initial, (*stream, number))
        for deviations in shared.values():
            deviations.first = -1
        stop = max(scorer.span.stop for scorer in scorers)
        for stretch in _stretches(task, grid, make_batch, [scorings[i] for i in running], stop):
            for scorer in scorers:
                scorer.score(stretch, shared[scorer.scoring.every, scorer.scoring.response_time])
        for scorer in scorers:
            for i, values, controls in scorer.averages():
                totals[i].add(values, controls)
                samples[i] = scorer.samples
        for i in running:
            duration = len(grid.span(scorings[i])) * grid.block * width
            is_enough = (number + 1) * kernels.LANES >= fewest_trajectories(task, duration)
            errors[i].append(totals[i].moments().stderr[0] if is_enough else math.inf)
        running = [i for i in running if errors[i][-1] > task.shard_target]
        if not running:
            break
    return [
        _row(totals[i], grid.dt, samples[i], s.latency) | stops(errors[i])
        for i, s in enumerate(scorings)
    ]


def _row(total: ControlVariates, dt: float, samples_each: int, latency: float) -> dict[str, Any]:
    """cos φ is not known a latency later."""
    moments = total.moments()
    row = {"dt": dt, "trajectories": moments.trajectories[0], "groups": total.groups()}
    row["samples"] = row["trajectories"] * samples_each
    for i, name in enumerate(("fidelity", "length", "cos_phi")):
        row |= {name: moments.mean[i], f"{name}_squares": moments.squares[i]}
    return row | dict.fromkeys(("cos_phi", "cos_phi_squares") if latency else (), math.nan)
