"""Simulating a block of controllers, each until its stationary fidelity is known well.

How fast a loop forgets its start is only estimated. So half of the trajectories start at the target
and half opposite to it, and a loop counts as settled only once the two halves agree.
"""

import math
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.batch import LoopBatch
from blochtrack.qubit.feedback.controller import Feedback, exact_fidelity, law_for, open_fidelity
from blochtrack.qubit.feedback.loop import Loop, Timing
from blochtrack.qubit.simulation.batch import Batch
from blochtrack.qubit.simulation.splitting import split
from blochtrack.sweep.jobs.job import Part, from_rows
from blochtrack.sweep.kinds.feedback import steps
from blochtrack.sweep.kinds.feedback.steps import PATIENCE, Schedule, schedule
from blochtrack.sweep.sampling.moments import GROUPS, Moments, group_sums, pool
from blochtrack.sweep.sampling.steps import allowed_bias, bias_bound
from blochtrack.sweep.sampling.task import STOPS, PointsSpec, Task, stops

_UNSETTLED = 4.0  # standard errors of a difference that call for a longer run
_STRETCH = 4
_NAMES = "fidelity", "length", "power"  # the first rows of `_averages`
_DRIFT, _EARLY = 3, 4  # the others


class Outcome(NamedTuple):
    starts: Moments  # [row of `_averages`, start]
    groups: np.ndarray  # the mean F of each group of trajectories
    errors: list[float]  # after each batch

    @property
    def total(self) -> Moments:
        return pool(Moments(*(field[:, start] for field in self.starts)) for start in (0, 1))

    def is_settled(self, task: Task) -> bool:
        """Whether the starts agree, also in the average's first quarter, and that with the rest."""
        rows = [0, _EARLY]
        total = self.total
        gaps = [*np.diff(self.starts.mean[rows])[:, 0], total.mean[_DRIFT]]
        errors = [*np.hypot(*self.starts.stderr[rows].T), total.stderr[_DRIFT]]
        return bool((np.abs(gaps) <= _UNSETTLED * np.array(errors) + allowed_bias(task) / 5).all())


def _averages(task: Task, loop: Loop, key: tuple[object, ...], plan: Schedule) -> np.ndarray:
    """[t·r, |r|, |Ω|², the change of t·r since the first quarter, and t·r in that; lane]"""
    merged = 2 if loop.timing.is_coarse else 1
    starts = np.outer(np.asarray(loop.feedback.target), np.repeat([1, -1], kernels.LANES // 2))
    batch = LoopBatch(Batch(split(task.setup, loop.timing.steps[1]), starts, key), loop)
    batch.means(plan.burn_in // merged)
    early, late = (batch.means(plan.length * quarters // 4 // merged) for quarters in (1, 3))
    return np.vstack([(early + 3 * late) / 4, late[0] - early[0], early[0]])


def measure(task: Task, feedback: Feedback, plan: Schedule, most: float = math.inf) -> Outcome:
    """Add batches until the target is met, the starts disagree, or `most` steps cannot meet it.

    Controllers on the same steps have common random numbers.
    """
    dt = plan.timing.steps[0]
    waiting = plan.timing.whole_bins
    fine = Loop(task.setup, feedback, plan.timing)
    coarse = Loop(task.setup, feedback, Timing((0, 1), (2 * dt, 2 * dt), waiting // 2, True))
    earlier: list[Moments] = []
    sums = np.zeros(GROUPS)
    errors: list[float] = []
    for batches in count(1):
        key = *task.stream(dt), batches - 1
        values = _averages(task, fine, key, plan)
        if plan.extrapolates:
            values = 2 * values - _averages(task, coarse, key, plan)
        earlier = [pool([*earlier, Moments.of(values.reshape(len(values), 2, -1))])]
        sums += group_sums(values[0])
        outcome = Outcome(earlier[0], sums * GROUPS / (batches * kernels.LANES), errors)
        errors.append(outcome.total.stderr[0])
        spent = batches * plan.work
        missed = errors[-1] / task.shard_target
        is_hopeless = spent * missed**2 > most and spent + plan.work > min(PATIENCE, most)
        is_tested = batches & (batches - 1) == 0  # each test risks a false alarm
        if missed <= 1 or is_hopeless or (is_tested and not outcome.is_settled(task)):
            break
    return outcome


def _simulated_row(task: Task, feedback: Feedback, plan: Schedule) -> dict[str, Any]:
    left = steps.most_work(task, feedback, plan)
    first = plan
    while True:
        outcome = measure(task, feedback, plan, left)
        left -= len(outcome.errors) * plan.work
        is_settled = outcome.is_settled(task)
        if is_settled or _STRETCH * plan.work > left:
            break
        plan = plan.lengthen(_STRETCH)
    counts, means, squares = outcome.total
    if not is_settled:  # F lies between the two starts, and its error has to say so
        half = max(np.ptp(outcome.starts.mean[0]) / 2, abs(means[_DRIFT]))
        squares[0] += half**2 * counts[0] * (counts[0] - 1) * task.shards
    row: dict[str, Any] = {"trajectories": counts[0], "groups": outcome.groups}
    for i, name in enumerate(_NAMES):
        row |= {name: means[i], f"{name}_squares": squares[i]}
    is_plain = is_settled and plan is first and (len(outcome.errors) + 1) * plan.work <= PATIENCE
    row |= stops(outcome.errors) if is_plain else dict.fromkeys(STOPS, math.nan)
    chosen = schedule(replace(task, dt=None), feedback) if task.dt else plan
    return row | {
        "dt": plan.timing.steps[1],
        "step_bias": bias_bound(task, plan.timing.steps[1], chosen.timing.steps[1]),
        "burn_in": plan.burn_in * plan.timing.width if is_settled else math.nan,
    }


def _exact_row(feedback: Feedback, exact: float) -> dict[str, Any]:
    """Without a drive, the measurement collapses the state to a pure one."""
    length, power = (1.0, 0.0) if feedback.gain == 0 else (math.nan, math.nan)
    row: dict[str, Any] = {"trajectories": 0, "groups": np.full(GROUPS, exact)}
    for name, value in zip(_NAMES, (exact, length, power), strict=True):
        row |= {name: value, f"{name}_squares": 0.0}
    return row | stops([0.0]) | {"dt": math.nan, "step_bias": 0.0, "burn_in": 0.0}


def _row(task: Task, feedback: Feedback) -> dict[str, Any]:
    plan = schedule(task, feedback)
    exact = exact_fidelity(task.setup, feedback, task.initial)
    if steps.is_left_out(task, feedback, plan):
        row = _exact_row(feedback, exact)
    else:
        row = _simulated_row(task, feedback, plan)
    return row | {
        "is_unbounded": float(plan.extrapolates and law_for(task.setup, feedback).is_unbounded()),
        "fidelity_exact": exact,
        "fidelity_open": open_fidelity(task.setup, feedback, task.initial),
    }


def run(spec: PointsSpec[Feedback]) -> Part:
    return from_rows([_row(spec.task, feedback) for feedback in spec.points])


def shared(point: Feedback) -> object:
    return point
