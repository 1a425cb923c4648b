"""Simulating a block of controllers, each until its stationary fidelity is known well."""

import math
from itertools import count

import numpy as np

from blochtrack.feedback.controller import Feedback, exact_fidelity, law_for, open_fidelity
from blochtrack.feedback.loop import Loop, LoopBatch, Timing
from blochtrack.simulation.batch import Batch
from blochtrack.simulation.splitting import split
from blochtrack.studies.feedback.steps import Schedule, schedule
from blochtrack.studies.jobs.job import Part, from_rows
from blochtrack.studies.sampling.moments import Moments, pool
from blochtrack.studies.sampling.task import PointsSpec, Task

# How fast a loop forgets its start is only estimated. So the first quarter of the time average is
# compared with the rest, and a difference of this many standard errors calls for a longer run.
_UNSETTLED, _STRETCHES = 4.5, (1, 4, 16, 64)


def _averages(task: Task, loop: Loop, key: tuple[object, ...], plan: Schedule) -> np.ndarray:
    """[t·r, |r|, |Ω|², and how far t·r has changed since the first quarter; lane]"""
    merged = 2 if loop.timing.is_coarse else 1
    batch = LoopBatch(Batch(split(task.setup, loop.timing.steps[1]), task.initial, key), loop)
    batch.means(plan.burn_in // merged)
    early, late = (batch.means(plan.length * quarters // 4 // merged) for quarters in (1, 3))
    return np.vstack([(early + 3 * late) / 4, late[0] - early[0]])


def measure(task: Task, feedback: Feedback, plan: Schedule) -> Moments:
    """Of the rows of `_averages`. Controllers on the same steps see the same noise."""
    (dt, _), waiting = plan.timing.steps, plan.timing.whole_bins
    fine = Loop(task.setup, feedback, plan.timing)
    coarse = Loop(task.setup, feedback, Timing((0, 1), (2 * dt, 2 * dt), waiting // 2, True))
    earlier: list[Moments] = []
    for number in count():
        key = *task.stream(dt), number
        values = _averages(task, fine, key, plan)
        if plan.extrapolates:
            values = 2 * values - _averages(task, coarse, key, plan)
        total = pool([*earlier, Moments.of(values)])
        if total.stderr[0] <= task.own_target:
            break
        earlier = [total]
    return total


def _row(task: Task, feedback: Feedback) -> dict[str, float]:
    least = schedule(task, feedback)
    for stretch in _STRETCHES:
        plan = least._replace(burn_in=stretch * least.burn_in, length=stretch * least.length)
        total = measure(task, feedback, plan)
        if is_settled := abs(total.mean[3]) <= _UNSETTLED * total.stderr[3] + task.own_target / 10:
            break
    row: dict[str, float] = {}
    for i, name in enumerate(("fidelity", "length", "power")):
        row |= {name: total.mean[i], f"{name}_squares": total.squares[i]}
    is_unbounded = plan.extrapolates and law_for(task.setup, feedback).is_unbounded()
    return row | {
        "is_unbounded": float(is_unbounded),
        "fidelity_exact": exact_fidelity(task.setup, feedback, task.initial),
        "fidelity_open": open_fidelity(task.setup, feedback, task.initial),
        "dt": plan.timing.steps[1],
        "burn_in": plan.burn_in * plan.timing.width if is_settled else math.nan,
        "trajectories": total.trajectories[0],
    }


def run(spec: PointsSpec[Feedback]) -> Part:
    return from_rows([_row(spec.task, feedback) for feedback in spec.points])
