"""The stationary fidelity of estimators that watch the same trajectories.

Each trajectory is burnt in and then averaged over time, and the error comes from the spread of
these independent averages. Every estimator has its own burn-in and stops at its own batch, so its
value does not depend on which others are measured with it.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from blochtrack import kernels
from blochtrack.estimators import Estimator, Signal
from blochtrack.simulation.batch import Batch, buffers
from blochtrack.simulation.splitting import split
from blochtrack.studies.moments import Moments, pool
from blochtrack.studies.steps import SECONDS_PER_STEP, round_up, samples_needed
from blochtrack.studies.task import Task

LEAST_STEPS = 2**14  # that a trajectory is averaged over
LENGTH_PER_BURN_IN = 8
BLOCK = 128  # samples in a block, which then stays in the second-level cache


class Probe(NamedTuple):
    estimator: Estimator
    every: int  # samples between estimates; it divides BLOCK
    burn_in: float


class Grid(NamedTuple):
    """An estimator sees the mean signal over `steps` steps of dt.

    A trajectory can be cut into such samples at several evenly spaced offsets, the `phases`. Their
    estimates are only partly correlated, and cost far less than more trajectories would.
    """

    dt: float
    steps: int = 1
    phases: int = 1

    @property
    def block(self) -> int:
        """The samples in a block."""
        return max(min(BLOCK, 2048 // self.steps), 1)

    def span(self, probe: Probe) -> range:
        """The blocks in which the probe is scored."""
        burn_in, size = probe.burn_in / self.dt, self.block * self.steps
        length = max(LEAST_STEPS, LENGTH_PER_BURN_IN * burn_in)
        return range(first := round_up(burn_in / size), first + round_up(length / size))


def seconds(task: Task, grid: Grid, probe: Probe, correlation_time: float) -> float:
    """An estimate of the time that `measure` takes for this probe alone."""
    least = grid.span(probe).stop * grid.block * grid.steps * kernels.LANES
    total = max(least, samples_needed(task) * correlation_time / grid.dt / grid.phases**0.7)
    estimating = probe.estimator.cost() * grid.phases / grid.steps if grid.steps > 1 else 0
    return float(total * SECONDS_PER_STEP * (1 + estimating))


def _blocks(batch: Batch, grid: Grid, detectors: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of states and record without end. Each phase has a copy of the lanes."""
    size, phases = grid.block, grid.phases
    states, record = buffers(size * phases + phases - 1, detectors)
    record[:] = 0
    while phases == 1:
        batch.advance(states, record, grid.steps)
        yield states, record
    wide = buffers(size, detectors, phases * kernels.LANES)
    while True:
        record[: phases - 1] = record[size * phases :]
        batch.advance(states[phases - 1 :], record[phases - 1 :], grid.steps // phases)
        means = np.sum([record[i : i + size * phases] for i in range(phases)], axis=0) / phases
        for target, source in zip(wide, (states[phases - 1 :], means), strict=True):
            by_phase = source.reshape(size, phases, -1, kernels.LANES).swapaxes(1, 2)
            target.reshape(by_phase.shape)[:] = by_phase
        yield wide[0], wide[1]


def measure(task: Task, grid: Grid, probes: Sequence[Probe]) -> list[dict[str, float]]:
    """A row for each probe."""
    width, lanes = grid.dt * grid.steps, grid.phases * kernels.LANES
    splitting, stream = split(task.setup, grid.dt), task.stream(grid.dt, width)
    initial = np.reshape(task.initial, (3, 1)) + np.zeros(lanes)
    spans = [grid.span(probe) for probe in probes]
    scratch = kernels.empty(grid.block, 3, lanes)
    outs = [scratch[: grid.block // probe.every] for probe in probes]
    samples = [len(span) * len(out) * grid.phases for span, out in zip(spans, outs, strict=True)]
    totals: dict[int, Moments] = {}
    running = list(range(len(probes)))
    for number in count():
        batch = Batch(splitting, task.initial, (*stream, number))
        blocks = _blocks(batch, grid, len(task.setup.detectors))
        memories = {i: probes[i].estimator.start(initial) for i in running}
        sums = {i: kernels.zeros(1, 3, lanes) for i in running}
        for block in range(max(spans[i].stop for i in running)):
            states, record = next(blocks)
            signal = Signal(task.setup, width, record, block * grid.block)
            for i in running:
                if block < spans[i].stop:
                    probes[i].estimator.update(memories[i], signal, outs[i])
                if block in spans[i]:
                    kernels.scores.fidelity(states, outs[i], probes[i].every, sums[i])
        for i in running:
            new = Moments.of(sums[i].reshape(3, grid.phases, -1).sum(axis=1) / samples[i])
            totals[i] = pool([totals[i], new]) if number else new
        running = [i for i in running if totals[i].stderr[0] > task.own_target]
        if not running:
            break
    return [_row(totals[i], grid.dt, samples[i]) for i in range(len(probes))]


def _row(moments: Moments, dt: float, samples_each: int) -> dict[str, float]:
    row = {"dt": dt, "trajectories": moments.trajectories[0]}
    row["samples"] = row["trajectories"] * samples_each
    for i, name in enumerate(("fidelity", "length", "cos_phi")):
        row |= {name: moments.mean[i], f"{name}_squares": moments.squares[i]}
    return row
