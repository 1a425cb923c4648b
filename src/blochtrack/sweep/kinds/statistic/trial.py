"""Trying a user's statistic, or `reduce`, on a few shots."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from blochtrack.qubit.simulator import Simulation
from blochtrack.support import wording
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.statistic.means import estimate_means
from blochtrack.sweep.kinds.statistic.plan import StatisticStudy, agree_on_parameters, conditions
from blochtrack.sweep.kinds.statistic.shots import check_independence, copy_shots, simulate_batch
from blochtrack.sweep.kinds.statistic.spec import MOST_KEPT, Statistic
from blochtrack.sweep.kinds.statistic.values import (
    Values,
    call_reduce,
    call_statistic,
    check_layout,
)
from blochtrack.sweep.sampling.task import PointsSpec, Task

# Neither is a likely length of a curve, so a result whose axes are swapped is noticed.
_SHOTS = 7, 251
_PROBED_SHOTS = 13


def _try_statistic(study: StatisticStudy, function: UserFunction) -> Iterator[Traits]:
    for _, task, point, place in ends(list(conditions(study, 0))):
        with place():
            dt = point.first_step(task)
            results: list[Values] = []
            for number, wanted in enumerate(_SHOTS):  # the first call may compile
                shots = min(wanted, point.batch(task, dt))
                run = simulate_batch(task, point, dt, shots, number)
                if results:
                    check_independence(function, run, task.setup)
                start = time.perf_counter()
                results.append(call_statistic(function, run, task.setup, np.random.default_rng(0)))
            nanoseconds = (time.perf_counter() - start) * 1e9 / (shots * point.samples(dt))
            check_layout(function, results[0].layout, results[1].layout)
        if study.reduce and (kept := (point.shots or 0) * results[1].array.shape[1]) > MOST_KEPT:
            raise InputError(
                f"reduce would get {wording.past(kept, 'values', MOST_KEPT)}. Take fewer shots, or "
                f"let {function} return shorter curves."
            )
        covariance = estimate_means(results[1]).shifts.covariance
        variance = np.nan_to_num(covariance[:, 0, 0]).max() * shots
        yield function.traits._replace(nanoseconds=nanoseconds, variance=float(variance))


def _try_reduce(study: StatisticStudy, reduce: UserFunction) -> Iterator[Traits]:
    takes = tuple(name for name in study.parameters if study.function.takes(name))
    variants = study.variants_of(study.function.with_traits(takes=takes))
    function = next(variant for variant in variants if agree_on_parameters(variant, reduce))
    _, task, point, place = next(conditions(study, 0))
    with place():
        dt = point.first_step(task)
        run = simulate_batch(task, point, dt, point.batch(task, dt), 0)
        values = call_statistic(function, run, task.setup, np.random.default_rng(0))
        whole = call_reduce(reduce, values)
        fewer = call_reduce(reduce, values._replace(array=values.array[len(values.array) > 1 :]))
        if whole.layout != fewer.layout:
            raise InputError(
                f"reduce: {reduce} gives other names, lengths or labels for other shots. Let it "
                "sum up the shots, as np.median does, and give a histogram its bins."
            )
    yield reduce.traits


def try_out(study: StatisticStudy, function: UserFunction) -> Iterator[Traits]:
    if function.code is study.function.code:
        return _try_statistic(study, function)
    return _try_reduce(study, function)


@lru_cache(maxsize=1)
def _probing_shots(task: Task, point: Statistic, shots: int) -> Simulation:
    dt = point.first_step(task)
    return simulate_batch(task, point, dt, min(shots, point.batch(task, dt)), 0)


def _probe(task: Task, point: Statistic) -> list[np.ndarray]:
    bare = replace(point, function=point.function.given({}), reduce=None)
    run = copy_shots(_probing_shots(task, bare, _SHOTS[1] if point.reduce else _PROBED_SHOTS))
    results = [call_statistic(point.function, run, task.setup, np.random.default_rng(0))]
    with suppress(InputError):  # it may need more shots
        results += [call_reduce(point.reduce, results[0])] if point.reduce else []
    return [one.array[:, span] for one in results for _, span in sorted(one.layout.spans().items())]


def probes(spec: PointsSpec) -> list[Probe]:
    task = replace(spec.task, seed=0, shard=0)
    return [(_probe, task, point) for point in spec.points]
