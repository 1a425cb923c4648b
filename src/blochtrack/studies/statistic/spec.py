"""What a job is told, and the shots that follow from it."""

import math
from dataclasses import dataclass
from fractions import Fraction

from blochtrack import kernels, wording
from blochtrack.errors import InputError
from blochtrack.feedback.controller import Feedback, law_for
from blochtrack.feedback.loop import on_steps, whole_steps
from blochtrack.model.maps import rates
from blochtrack.studies.feedback.steps import schedule
from blochtrack.studies.jobs.job import FunctionField
from blochtrack.studies.sampling.steps import round_up, steps_per_interval
from blochtrack.studies.sampling.task import Task

_BATCH_BYTES, _SHOT_BYTES = 4e7, 8e7  # a function may make several arrays of that size
_MOST_SHOTS = 1024  # in a batch


def _dividing(longest: float, times: list[float]) -> float:
    """Find the longest step up to `longest` that goes into each time an even number of times."""
    shares = [Fraction(time / times[0]).limit_denominator(10**6) for time in times]
    common = times[0] / math.lcm(*(share.denominator for share in shares))
    if common < min(longest, *times) / 50:
        raise InputError(
            "with feedback, t_max, delta_t and latency must be whole numbers of steps, and "
            f"{', '.join(f'{time:g}' for time in times)} share no useful one. Round them."
        )
    return common / (2 * round_up(common / longest / 2))


@dataclass(frozen=True)
class Statistic:
    function: FunctionField
    t_max: float
    save_every: int = 1
    shots: int | None = None  # of all shards together
    feedback: Feedback | None = None

    def step(self, task: Task) -> float:
        """Give the user's step, or one that keeps the bias of a smooth mean below the target."""
        feedback, every = self.feedback, self.save_every
        if not feedback:
            steps = every * round_up(steps_per_interval(task, self.t_max) / every)
            return task.dt or self.t_max / steps
        law = law_for(task.setup, feedback)
        if task.dt:
            on_steps(feedback, task.dt)
            whole_steps("t_max", self.t_max, task.dt)
            return task.dt
        longest = schedule(task, feedback).timing.steps[1]
        if not feedback.delta_t:  # the bias is then about half of dt times the loop's rate
            rate = max(rates(task.setup).fastest, law.speed(0))
            error = 0.3 / math.sqrt(self.shots) if self.shots else task.target_stderr
            longest = min(longest, min(error, 0.01) / 2 / rate)
        return _dividing(
            longest, [t for t in (self.t_max, feedback.delta_t, feedback.latency) if t]
        )

    def samples(self, task: Task) -> int:
        return round_up(self.t_max / self.step(task) / self.save_every)

    def batch(self, task: Task) -> int:
        """Count the shots that are simulated at once, which bounds the memory."""
        samples = self.samples(task)
        each = 8 * samples * (3 + len(task.setup.detectors) + 3 * bool(self.feedback))
        if each > _SHOT_BYTES:
            most = samples * _SHOT_BYTES // each
            raise InputError(
                f"simulate: a shot has {wording.past(samples, 'saved states', most)}. Raise "
                "save_every, or shorten t_max."
            )
        shots = int(min(max(_BATCH_BYTES // each, 1), _MOST_SHOTS))
        return shots - shots % kernels.WIDTH or shots

    def own_shots(self, task: Task) -> int | None:
        """Give this shard's share of a fixed number of shots."""
        return self.shots and (self.shots + task.shard) // task.shards
