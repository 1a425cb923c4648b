"""Simulating a block of controllers, each until its stationary fidelity is known well.

How fast a loop forgets its start is only estimated. So half of the trajectories start at the target
and half opposite to it, and a loop counts as settled only once the two halves agree.
The control variates of `kernels.loop_controls` sharpen both F and that test.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from blochtrack.qubit.feedback.batch import start_loop
from blochtrack.qubit.feedback.controller import Feedback, exact_fidelity, law_for, open_fidelity
from blochtrack.qubit.feedback.loop import Loop, Timing
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.job import Part, from_rows
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.feedback import steps
from blochtrack.sweep.kinds.feedback.plan import FeedbackStudy
from blochtrack.sweep.kinds.feedback.points import LoopPoint
from blochtrack.sweep.kinds.feedback.steps import PATIENCE, Schedule, schedule
from blochtrack.sweep.kinds.feedback.trial import probe_law, try_law, with_measured_speed
from blochtrack.sweep.sampling.moments import GROUPS, ControlVariates
from blochtrack.sweep.sampling.sharding import tasks
from blochtrack.sweep.sampling.steps import allowed_bias, bias_bound, fewest_trajectories
from blochtrack.sweep.sampling.task import STOPS, PointsSpec, Task, stops

_UNSETTLED = 4.0  # standard errors of a difference that call for a longer run
_STRETCH = 4
_NAMES = "fidelity", "length", "power"  # the first rows of a loop's means; its controls follow


class Outcome:
    """What the batches so far have shown."""

    def __init__(self) -> None:
        self.total = ControlVariates()
        # Between the starts, between them in the first quarter, and from that quarter to the rest.
        self.differences = [ControlVariates() for _ in range(3)]
        self.errors: list[float] = []  # after each batch
        self.has_turned = False

    def add(self, early: np.ndarray, late: np.ndarray) -> None:
        """Take the means [row, lane] over the first quarter of an average, and over the rest."""
        whole = (early + 3 * late) / 4
        self.total.add(*np.split(whole, [len(_NAMES)]))
        gaps = (np.subtract(*np.hsplit(means, 2)) for means in (whole, early))
        for difference, means in zip(self.differences, (*gaps, late - early), strict=True):
            difference.add(means[:1], means[len(_NAMES) :])
        self.errors.append(self.total.moments().stderr[0])

    def is_settled(self, task: Task) -> bool:
        return all(
            abs(one.mean[0]) <= _UNSETTLED * one.stderr[0] + allowed_bias(task) / 5
            for one in (difference.moments() for difference in self.differences)
        )

    def spread(self) -> float:
        """Give how far F may lie from the mean if the loop has not settled."""
        gap, _, drift = (abs(difference.moments().mean[0]) for difference in self.differences)
        return float(max(gap / 2, drift))


def _averages(loop: Loop, key: tuple[object, ...], plan: Schedule) -> tuple[np.ndarray, bool]:
    """Give the means [first quarter or rest, row, lane], and whether a detector was turned."""
    is_coarse = loop.timing.is_coarse
    merged = 2 if is_coarse else 1
    starts = np.outer(np.asarray(loop.feedback.target), np.repeat([1, -1], plan.lanes // 2))
    batch = start_loop(loop, starts, key, controls=not is_coarse)
    batch.means(plan.burn_in // merged)
    means = [batch.means(plan.length * quarters // 4 // merged) for quarters in (1, 3)]
    return np.array(means), batch.has_turned


def measure(task: Task, feedback: Feedback, plan: Schedule, most: float = math.inf) -> Outcome:
    """Add batches until the target is met, the starts disagree, or `most` steps cannot meet it.

    Controllers on the same steps have common random numbers.
    """
    dt = plan.timing.steps[0]
    waiting = plan.timing.whole_bins
    fine = Loop(task.setup, feedback, plan.timing)
    coarse = Loop(task.setup, feedback, Timing((0, 1), (2 * dt, 2 * dt), waiting // 2, True))
    fewest = fewest_trajectories(task, plan.length * plan.timing.width)
    outcome = Outcome()
    for batches in count(1):
        key = *task.stream(dt), batches - 1
        means, has_turned = _averages(fine, key, plan)
        if plan.extrapolates:
            values = means[:, : len(_NAMES)]
            values += values - _averages(coarse, key, plan)[0]
        outcome.add(*means)
        outcome.has_turned |= has_turned
        spent = batches * plan.work
        missed = outcome.errors[-1] / task.shard_target
        is_met = missed <= 1 and batches * plan.lanes >= fewest
        is_hopeless = spent * missed**2 > most and spent + plan.work > min(PATIENCE, most)
        is_tested = batches & (batches - 1) == 0  # each test risks a false alarm
        if is_met or is_hopeless or (is_tested and not outcome.is_settled(task)):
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
    counts, means, squares = outcome.total.moments()
    if not is_settled:  # F lies between the two starts, and its error has to say so
        squares[0] += outcome.spread() ** 2 * counts[0] * (counts[0] - 1) * task.shards
    row: dict[str, Any] = {"trajectories": counts[0], "groups": outcome.total.groups()}
    for i, name in enumerate(_NAMES):
        row |= {name: means[i], f"{name}_squares": squares[i]}
    is_plain = is_settled and plan is first and (len(outcome.errors) + 1) * plan.work <= PATIENCE
    row |= stops(outcome.errors) if is_plain else dict.fromkeys(STOPS, math.nan)
    chosen = schedule(replace(task, dt=None), feedback) if task.dt else plan
    return row | {
        "has_turned": float(outcome.has_turned),
        "dt": plan.timing.steps[1],
        "step_bias": bias_bound(task, plan.timing.steps[1], chosen.timing.steps[1]),
        "burn_in": plan.burn_in * plan.timing.width if is_settled else math.nan,
    }


def _exact_row(task: Task, feedback: Feedback, exact: float) -> dict[str, Any]:
    """Without a drive, the measurement collapses the state to a pure one."""
    length, power = (1.0, 0.0) if feedback.gain == 0 else (math.nan, math.nan)
    length = math.nan if task.setup.leaks else length
    row: dict[str, Any] = {"trajectories": 0, "groups": np.full(GROUPS, exact)}
    for name, value in zip(_NAMES, (exact, length, power), strict=True):
        row |= {name: value, f"{name}_squares": 0.0}
    return (
        row | stops([0.0]) | {"has_turned": 0.0, "dt": math.nan, "step_bias": 0.0, "burn_in": 0.0}
    )


def _row(task: Task, feedback: Feedback) -> dict[str, Any]:
    plan = schedule(task, feedback)
    if feedback.function:
        feedback = with_measured_speed(task, feedback, 2 * plan.burn_in * plan.timing.width)
        plan = schedule(task, feedback)
    exact = exact_fidelity(task.setup, feedback, task.initial)
    if steps.is_left_out(task, feedback, plan):
        row = _exact_row(task, feedback, exact)
    else:
        row = _simulated_row(task, feedback, plan)
    return row | {
        "is_unbounded": float(plan.extrapolates and law_for(task.setup, feedback).is_unbounded()),
        "uses_estimate": float(feedback.uses_estimate),
        "fidelity_exact": exact,
        "fidelity_open": open_fidelity(task.setup, feedback, task.initial),
    }


def run(spec: PointsSpec[LoopPoint]) -> Part:
    return from_rows([_row(spec.task, feedback) for feedback in spec.points])


def shared(point: LoopPoint) -> object:
    return point


def try_out(study: FeedbackStudy, function: UserFunction) -> Iterator[Traits]:
    alone = study.model_copy(update={"law": [function.with_traits(takes=())]})
    for case, task, place in ends(list(tasks(study, 0))):
        with place():
            for point in ends(alone.controllers(study.beliefs(case)[0])):
                yield try_law(task, replace(point, law=function))


def probes(spec: PointsSpec) -> list[Probe]:
    return [(probe_law, spec.task.setup, point) for point in spec.points]
