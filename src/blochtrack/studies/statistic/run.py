"""Simulating batches of shots, until the mean of each function is known well."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from blochtrack import parallel
from blochtrack.code_hash import digest
from blochtrack.simulator import Simulation, simulate
from blochtrack.studies.jobs.job import Part
from blochtrack.studies.sampling.task import PointsSpec, Task
from blochtrack.studies.statistic.spec import Statistic
from blochtrack.studies.statistic.values import Average

_FEWEST = 256  # shots, which give an error to about 5 %
_FEWEST_KEPT, _MOST_FOR_THEM = 32, 2**17  # of a value that NaN mostly hides, and the shots tried
# A variance may be infinite. So a point stops at a multiple of what its first shots call for.
_PILOT, _OVERRUN = 4096, 30


def shots_of(task: Task, point: Statistic, shots: int, number: int) -> Simulation:
    dt = point.step(task)
    return simulate(
        task.setup,
        point.t_max,
        dt,
        shots=shots,
        seed=int(digest(*task.stream(dt), number), 16),
        initial=task.initial,
        save_every=point.save_every,
        threads=1,
        feedback=point.feedback,
    )


def copy_of(run: Simulation) -> Simulation:
    drive = None if run.drive is None else run.drive.copy()
    arrays = {key: getattr(run, key).copy() for key in ("times", "states", "record")}
    return replace(run, **arrays, drive=drive)


def _needed(average: Average, target: float) -> float:
    """Estimate the shots that reach the target.

    A value that has never varied may hide a rare event, which only 1 / target shots rule out.
    """
    counts, mean, squares = average.moments
    needed = max(_FEWEST, average.variances.max() / target**2)
    if (squares <= counts * (1e-14 * mean) ** 2).any():
        needed = max(needed, min(1 / target, _MOST_FOR_THEM))
    return max(needed, _MOST_FOR_THEM) if counts.min() < _FEWEST_KEPT else needed


def _part(averages: list[Average], dt: float) -> Part:
    """Give a row for each value of each point. An index that is no number goes into `label`."""
    parts = []
    for point, average in enumerate(averages):
        (names, indices), (counts, mean, squares) = average.layout, average.moments
        numbers = [index if isinstance(index, float) else math.nan for index in indices]
        part = {"name": np.array(names), "index": np.array(numbers)}
        part["label"] = np.array([index if isinstance(index, str) else "" for index in indices])
        part |= {"shots": counts, "mean": mean, "squares": squares}
        alike = {"point": point, "simulated": average.simulated, "dt": dt}
        parts.append(part | {key: np.full(len(names), value) for key, value in alike.items()})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def run(spec: PointsSpec[Statistic]) -> Part:
    """All points see the same shots, and each stops at its own batch."""
    task, first = spec.task, spec.points[0]
    averages = [Average(point.function) for point in spec.points]
    fixed, size = first.own_shots(task), first.batch(task)
    limits = dict.fromkeys(averages, math.inf)  # of those that are still running
    for number in count():
        parallel.checkpoint()
        shots = min(size, fixed - number * size) if fixed else size
        simulation, running = shots_of(task, first, shots, number), list(limits)
        for average in running:
            own = simulation if average is running[-1] else copy_of(simulation)  # it may edit them
            average.add(average.function(run=own, setup=task.setup), shots)
            needed = fixed or _needed(average, task.own_target)
            if not fixed and average.simulated >= _PILOT and limits[average] == math.inf:
                limits[average] = _OVERRUN * needed
            if average.simulated >= min(needed, limits[average]):
                del limits[average]
        if not limits:
            break
    return _part(averages, first.step(task))
