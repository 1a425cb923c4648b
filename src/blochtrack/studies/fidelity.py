"""The stationary fidelity of estimators that watch the same trajectories.

Each trajectory is burnt in and then averaged over time, and the error comes from the spread of
these independent averages. Every estimator has its own burn-in and stops at its own batch, so its
value does not depend on which others are measured with it.
"""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from blochtrack import kernels
from blochtrack.batch import Batch, buffers
from blochtrack.estimators import Estimator, Signal
from blochtrack.splitting import split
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


def _block_samples(steps: int) -> int:
    return max(min(BLOCK, 2048 // steps), 1)


def _span(probe: Probe, dt: float, steps: int) -> range:
    """The blocks in which the probe is scored."""
    block = _block_samples(steps) * steps
    first = round_up(probe.burn_in / dt / block)
    length = max(LEAST_STEPS, LENGTH_PER_BURN_IN * probe.burn_in / dt)
    return range(first, first + round_up(length / block))


def seconds(task: Task, dt: float, steps: int, probe: Probe, correlation_time: float) -> float:
    """An estimate of the time that `measure` takes for this probe alone."""
    least = _span(probe, dt, steps).stop * _block_samples(steps) * steps * kernels.LANES
    total = max(least, samples_needed(task) * correlation_time / dt)
    return total * SECONDS_PER_STEP * (1 + (steps > 1) * probe.estimator.cost() / steps)


def measure(task: Task, dt: float, steps: int, probes: Sequence[Probe]) -> list[dict[str, float]]:
    """A row for each probe, which sees the mean signal over each `steps` steps of dt."""
    splitting, stream = split(task.setup, dt), task.stream(dt, dt * steps)
    spans = [_span(probe, dt, steps) for probe in probes]
    size = _block_samples(steps)
    states, record = buffers(size, len(task.setup.detectors))
    scratch = kernels.empty(size, 3, kernels.LANES)
    outs = [scratch[: size // probe.every] for probe in probes]
    totals: dict[int, Moments] = {}
    running = list(range(len(probes)))
    for number in count():
        batch = Batch(splitting, task.initial, (*stream, number))
        memories = {i: probes[i].estimator.start(batch.state[:3]) for i in running}
        sums = {i: kernels.zeros(1, 3, kernels.LANES) for i in running}
        for block in range(max(spans[i].stop for i in running)):
            batch.advance(states, record, steps)
            signal = Signal(task.setup, dt * steps, record, block * size)
            for i in running:
                if block < spans[i].stop:
                    probes[i].estimator.update(memories[i], signal, outs[i])
                if block in spans[i]:
                    kernels.scores.fidelity(states, outs[i], probes[i].every, sums[i])
        for i in running:
            new = Moments.of(sums[i][0] / (len(spans[i]) * len(outs[i])))
            totals[i] = pool([totals[i], new]) if number else new
        running = [i for i in running if totals[i].stderr[0] > task.own_target]
        if not running:
            break
    return [_row(totals[i], dt, len(spans[i]) * len(outs[i])) for i in range(len(probes))]


def _row(moments: Moments, dt: float, samples_each: int) -> dict[str, float]:
    row = {"dt": dt, "trajectories": moments.trajectories[0]}
    row["samples"] = row["trajectories"] * samples_each
    for i, name in enumerate(("fidelity", "length", "cos_phi")):
        row |= {name: moments.mean[i], f"{name}_squares": moments.squares[i]}
    return row
