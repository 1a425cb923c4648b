"""Choosing a loop's steps and burn-in, and estimating the work that follows from them.

With bins, the simulator has the order 2 as it has without feedback. The limit of narrow bins acts
after every step, and so has the order 1. It is run with the steps dt and 2 dt on common
random numbers, and the Richardson extrapolation 2 F(dt) - F(2 dt) has the order 2 again.
`benchmarks/feedback.py` measures the bias.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.qubit.feedback.controller import Feedback, assumed_setup, exact_fidelity, law_for
from blochtrack.qubit.feedback.laws import Law
from blochtrack.qubit.feedback.loop import Timing, batch_lanes, check_memory, filters_levels
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.levels import count_levels
from blochtrack.qubit.model.maps import rates
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.sampling import steps
from blochtrack.sweep.sampling.fidelity import LEAST_STEPS
from blochtrack.sweep.sampling.task import Task

# The bias is at most this times dt² and two rates whose effects do not commute: the qubit's and
# the controller's.
_OF_THE_LIMIT, _OF_THE_DRIVE = 0.5, 0.1
_COARSEST = 0.1  # of dt times the controller's rate, up to which that holds
_LENGTH_PER_BURN_IN = 3
_VARIANCE = 0.15  # of a time average of t·r, over one of the loop's slowest time scales
_GAIN = 20  # the usual factor by which the control variates lower that variance
# Steps over all lanes, about half a minute, after which a point that cannot reach its target stops.
PATIENCE = 3e9
_OVERRUN = 30  # times its estimate, which a point that can reach it may take
_LEVELS_CALL = 12  # usual steps that a bin of the hidden-level filter costs, besides its levels
_STEP, _BIN = 4.0, 12.0  # ns that a loop adds to each of the simulator's steps, and for each bin


class Schedule(NamedTuple):
    timing: Timing
    burn_in: int  # bins
    length: int  # bins that are averaged
    extrapolates: bool
    is_cut: bool = False  # whether the loop forgets its start too slowly for this burn-in
    lanes: int = kernels.LANES
    effort: float = 1.0  # the usual steps that cost as much as one of these

    @property
    def work(self) -> float:
        """The steps of one batch over all its lanes, as usual ones."""
        return (self.burn_in + self.length) * sum(self.timing.counts) * self.lanes * self.effort

    def lengthen(self, factor: int) -> "Schedule":
        return self._replace(burn_in=factor * self.burn_in, length=factor * self.length)


def _continuous_timing(task: Task, feedback: Feedback, speed: float) -> Timing:
    """Two steps divide the latency, so that the coarse run has the same one."""
    qubit_rate = rates(task.setup).fastest
    total_rate = (
        qubit_rate
        + speed
        + sum(1 / time for time in (feedback.tau, feedback.response_time) if time)
    )
    longest = math.sqrt(steps.allowed_bias(task) / (_OF_THE_LIMIT * qubit_rate * total_rate))
    dt = task.dt or min(longest, _COARSEST / total_rate)
    if feedback.tau and 2 * dt > feedback.tau:
        raise InputError(f"dt = {dt:g} is over half of tau = {feedback.tau:g}. Lower or remove dt.")
    waiting = 2 * steps.round_up(feedback.latency / dt / 2)
    dt = feedback.latency / waiting if waiting else dt
    return Timing((0, 1), (dt, dt), waiting)


def _binned_timing(task: Task, feedback: Feedback, speed: float) -> Timing:
    width = feedback.delta_t
    task = replace(task, response_time=feedback.response_time)
    longest = width / steps.steps_per_bin(task, width)
    if speed and not task.dt:
        rate = math.sqrt(speed * rates(task.setup).dephasing)
        longest = min(
            longest, math.sqrt(steps.allowed_bias(task) / _OF_THE_DRIVE) / rate, 1 / speed
        )
    bins = -steps.round_up(-feedback.latency / width)
    early = feedback.latency - bins * width
    if early <= 1e-8 * max(width, feedback.latency):
        early = 0.0
    first, second = (2 * steps.round_up(time / longest / 2) for time in (early, width - early))
    late = (width - early) / second
    return Timing((first, second), (early / first if first else late, late), bins)


@lru_cache(maxsize=4096)
def _undelayed_law(setup: Setup, feedback: Feedback) -> tuple[Law, float]:
    """Give the law and its slowest rate, which all latencies share."""
    if feedback.latency:
        return _undelayed_law(setup, replace(feedback, latency=0.0))
    return (law := law_for(setup, feedback)), law.slowest()


def _effort(setup: Setup, feedback: Feedback, timing: Timing) -> float:
    """Give the cost of a step over that of a usual one, as far as hidden levels raise it."""
    if not filters_levels(setup, feedback):
        return 1.0
    levels = math.prod(count_levels(assumed_setup(setup, feedback)))
    return 1 + (_LEVELS_CALL + 2 * levels * len(setup.detectors)) / sum(timing.counts)


def schedule(task: Task, feedback: Feedback) -> Schedule:
    law, slowest = _undelayed_law(task.setup, feedback)
    choose_timing = _binned_timing if feedback.delta_t else _continuous_timing
    speed = law.speed(feedback.delta_t)
    if function := feedback.function:  # the law above is shared by functions of any traits
        speed = function.traits.speed
    timing = choose_timing(task, feedback, speed)
    check_memory(task.setup, feedback, timing)
    memory = feedback.delta_t + feedback.latency + feedback.response_time
    memory += PAPER_WINDOWS[str(feedback.estimator)].memory * feedback.tau if feedback.tau else 0
    slower = max(1 / slowest - 1 / rates(task.setup).slowest, 0)
    learning = steps.learning_time(task, law.setup) if filters_levels(task.setup, feedback) else 0
    needed, unlooped = (
        max(steps.burn_in(task, memory + x), learning) / timing.width for x in (slower, 0)
    )
    lanes = batch_lanes(task.setup, feedback)
    effort = _effort(task.setup, feedback, timing)
    affordable = PATIENCE / 2 / (1 + _LENGTH_PER_BURN_IN) / lanes / effort / sum(timing.counts)
    burn_in = min(needed, max(unlooped, affordable))
    least = LEAST_STEPS * kernels.LANES / lanes / sum(timing.counts)
    length = max(least, _LENGTH_PER_BURN_IN * burn_in)
    evenly = (8 * steps.round_up(bins / 8) for bins in (burn_in, length))  # a coarse run has half
    return Schedule(
        timing, next(evenly), next(evenly), not feedback.delta_t, burn_in < needed, lanes, effort
    )


def _work(task: Task, feedback: Feedback, plan: Schedule, gain: float = 1.0) -> float:
    """Estimate the work that reaches the target, if the control variates gain that factor."""
    memory = 1 / max(_undelayed_law(task.setup, feedback)[1], rates(task.setup).measurement / 10)
    duration = plan.length * plan.timing.width
    variance = _VARIANCE * memory / gain + costs.noise_variance_time(task.setup, duration)
    needed = variance / task.shard_target**2 / duration
    return plan.work * max(max(needed, steps.fewest_trajectories(task, duration)) / plan.lanes, 1)


def most_work(task: Task, feedback: Feedback, plan: Schedule) -> float:
    """Limit a point's steps. No clock enters, so its value stays the same on every machine."""
    if plan.is_cut:
        return max(PATIENCE, plan.work)
    return max(PATIENCE, _OVERRUN * _work(task, feedback, plan))


def is_left_out(task: Task, feedback: Feedback, plan: Schedule) -> bool:
    """Whether it has an exact F that a simulation could not reach."""
    is_stuck = plan.is_cut or (feedback.gain == 0 and rates(task.setup).conserved)
    return is_stuck and not math.isnan(exact_fidelity(task.setup, feedback, task.initial))


def seconds(task: Task, feedback: Feedback) -> float:
    plan = schedule(task, feedback)
    if is_left_out(task, feedback, plan):
        return 0.0
    work = max(PATIENCE, plan.work) if plan.is_cut else _work(task, feedback, plan, _GAIN)
    each = costs.step(task.setup) + _STEP * costs.NANOSECOND
    each += _BIN * costs.NANOSECOND * (1 if feedback.estimator else 0.3) / sum(plan.timing.counts)
    if function := feedback.function:  # its trial has timed whole bins
        bin_seconds = function.traits.nanoseconds * costs.NANOSECOND
        each = max(each, bin_seconds / sum(plan.timing.counts) / plan.effort)
    return work * each * (1.6 if plan.extrapolates else 1)
