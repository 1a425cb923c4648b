"""A point of a `statistic` study, and the step and the batches that follow from it."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

from blochtrack.qubit import kernels
from blochtrack.qubit.feedback.controller import law_for
from blochtrack.qubit.feedback.loop import on_steps, whole_steps
from blochtrack.qubit.model.maps import rates
from blochtrack.support import wording
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs.job import FunctionField, SetupField
from blochtrack.sweep.kinds.feedback.points import FeedbackField
from blochtrack.sweep.kinds.feedback.steps import schedule
from blochtrack.sweep.sampling.steps import round_up, steps_per_interval
from blochtrack.sweep.sampling.task import Task

_BATCH_BYTES, _SHOT_BYTES = 4e7, 8e7  # a function may make several arrays of that size
_MOST_SHOTS = 1024  # in a batch
THINNINGS = 2, 4, 8, 16  # the factors by which shots are thinned, to measure the step's bias
_ROUGH = 0.01  # the precision for which the first step is chosen
MOST_KEPT = 10**7  # shots times values, which `reduce` gets at one point


def _common_interval(longest: float, times: list[float]) -> float:
    """Find the longest interval that goes into each time."""
    ratios = [Fraction(time / times[0]).limit_denominator(10**6) for time in times]
    common = times[0] / math.lcm(*(ratio.denominator for ratio in ratios))
    if common < min(longest, *times) / 50:
        raise InputError(
            "with feedback, t_max, delta_t and latency must be whole numbers of steps, and "
            f"{', '.join(f'{time:g}' for time in times)} share no useful one. Round them."
        )
    return common


@dataclass(frozen=True)
class Nearby:
    """A setup that a fit cannot tell from the fitted one."""

    undetermined: str  # the parameter that has another value, or nothing for a sigma point
    setup: SetupField
    initial: tuple[float, float, float]


@dataclass(frozen=True)
class Statistic:
    function: FunctionField
    t_max: float
    save_every: int = 1
    shots: int | None = None  # of all shards together
    feedback: FeedbackField | None = None
    reduce: FunctionField | None = None
    nearby: tuple[Nearby, ...] = ()

    def _longest_step(self, task: Task, precision: float) -> float:
        """Bound the simulator's own bias by a fraction `precision` of a smooth mean."""
        task = replace(task, target_stderr=precision)
        if not self.feedback:
            return self.t_max / steps_per_interval(task, self.t_max)
        longest = schedule(task, self.feedback).timing.steps[1]
        if self.feedback.delta_t:
            return longest
        # The bias is then about half of dt times the loop's rate.
        rate = max(rates(task.setup).fastest, law_for(task.setup, self.feedback).speed(0))
        return min(longest, precision / 2 / rate)

    def first_step(self, task: Task) -> float:
        """Give the user's step, or the one that a job starts from and may halve.

        The target is in the unit of the values, so it has no say in this step.
        """
        feedback = self.feedback
        if task.dt:
            if feedback:
                law_for(task.setup, feedback)
                on_steps(feedback, task.dt)
                whole_steps("t_max", self.t_max, task.dt)
            return task.dt
        longest = self._longest_step(task, _ROUGH)
        times = [self.t_max, feedback.delta_t, feedback.latency] if feedback else [self.t_max]
        interval = _common_interval(longest, [time for time in times if time])
        intervals = round(self.t_max / interval)

        def steps_for(thinning: int) -> int:
            """Count an interval's steps, which are even, if the samples can be thinned so."""
            group = self.save_every * thinning
            multiple = math.lcm(2, group // math.gcd(group, intervals))
            return multiple * round_up(interval / longest / multiple)

        if intervals * steps_for(1) == self.save_every:  # only the ends of a shot are wanted
            return interval / steps_for(1)
        affordable = [k for k in THINNINGS if steps_for(k) <= 1.34 * steps_for(1)]
        return interval / steps_for(max(affordable, default=2))

    def substeps(self, task: Task, dt: float, precision: float = _ROUGH) -> int:
        """Count the simulator's steps within one of ours, for that relative precision.

        Thinning cannot show the simulator's own bias. It was at most c (f dt)² of the size of a
        second moment, with f the fastest rate. Several detectors take turns, and only have that
        order after an even number of steps.
        """
        if task.dt:
            return 1
        precision = min(max(precision, 1e-6), _ROUGH)
        is_split = len(task.setup.detectors) > 1
        coefficient = 1 if is_split else 0.3
        for_moments = rates(task.setup).fastest / math.sqrt(precision / 2 / coefficient)
        count = round_up(0.9 * dt * max(for_moments, 1 / self._longest_step(task, precision)))
        return count + count * self.save_every % 2 if is_split else count

    def samples(self, dt: float) -> int:
        return round_up(self.t_max / dt / self.save_every)

    def _shot_bytes(self, task: Task, dt: float) -> int:
        rows = 3 + len(task.setup.detectors) + len(task.setup.path_names)
        return 8 * self.samples(dt) * (rows + (3 if self.feedback else 0))

    def fits(self, task: Task, dt: float) -> bool:
        return self._shot_bytes(task, dt) <= _SHOT_BYTES

    def batch(self, task: Task, dt: float) -> int:
        """Count the shots that are simulated at once, which bounds the memory."""
        each = self._shot_bytes(task, dt)
        if not self.fits(task, dt):
            samples = self.samples(dt)
            most = samples * _SHOT_BYTES // each
            raise InputError(
                f"simulate: a shot has {wording.past(samples, 'saved states', most)}. Raise "
                "save_every, or shorten t_max."
            )
        shots = int(min(max(_BATCH_BYTES // each, 1), _MOST_SHOTS))
        return shots - shots % kernels.WIDTH or shots

    def shard_shots(self, task: Task) -> int | None:
        """Give this shard's part of a fixed number of shots."""
        return self.shots and (self.shots + task.shard) // task.shards
