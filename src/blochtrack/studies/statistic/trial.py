"""Trying a user's statistic on a few shots."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.simulator import Simulation
from blochtrack.studies.jobs.probes import Probe
from blochtrack.studies.sampling.task import PointsSpec, Task
from blochtrack.studies.statistic.config import StatisticStudy
from blochtrack.studies.statistic.plan import conditions
from blochtrack.studies.statistic.run import copy_of, shots_of
from blochtrack.studies.statistic.spec import Statistic
from blochtrack.studies.statistic.values import Average, values_of
from blochtrack.studies.trials import ends
from blochtrack.user_code import Traits, UserFunction

# Neither is a likely length of a curve, so a result whose axes are swapped is noticed.
_SHOTS = 7, 61
_PROBED_SHOTS = 13


def try_out(study: StatisticStudy, function: UserFunction) -> Iterator[Traits]:
    for _, task, point, place in ends(list(conditions(study, 0))):
        average = Average(function)
        with place():
            for number, wanted in enumerate(_SHOTS):  # the first call may compile
                shots = min(wanted, point.batch(task))
                simulation, start = shots_of(task, point, shots, number), time.perf_counter()
                average.add(function(run=simulation, setup=task.setup), shots)
        nanoseconds = (time.perf_counter() - start) * 1e9 / (shots * point.samples(task))
        variance = float(average.variances.max())
        yield function.traits._replace(nanoseconds=nanoseconds, variance=variance)


@lru_cache(maxsize=1)
def _probing_shots(task: Task, point: Statistic) -> Simulation:
    return shots_of(task, point, min(_PROBED_SHOTS, point.batch(task)), 0)


def _probe(task: Task, point: Statistic) -> list[np.ndarray]:
    function = point.function
    run = copy_of(_probing_shots(task, replace(point, function=function.given({}))))
    layout, values = values_of(function, function(run=run, setup=task.setup), len(run.states))
    return [values[:, np.array(layout.names) == name] for name in dict.fromkeys(layout.names)]


def probes(spec: PointsSpec) -> list[Probe]:
    task = replace(spec.task, seed=0, shard=0)
    return [(_probe, task, point) for point in spec.points]
