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
from blochtrack.sweep.kinds.feedback.trial import probe_law, try_law, with_speed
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


def _try_law(study: StatisticStudy, law: UserFunction) -> Iterator[Traits]:
    alone = study.model_copy(update={"feedback": study.feedback | {"law": [law]}})
    for _, task, point, place in ends(list(conditions(alone, 0))):
        assert point.feedback
        with place():
            point.first_step(task)
            yield try_law(task, replace(point.feedback, law=law), point.t_max)


def _with_first_parameters(study: StatisticStudy) -> StatisticStudy:
    """Copy the study with each law at the first values of its parameters, for a trial."""
    laws = [
        law
        if isinstance(law, str)
        else law.given({k: x[0] for k, x in study.parameters.items() if law.takes(k)})
        for law in (study.feedback or {}).get("law", ())
    ]
    return study.model_copy(update={"feedback": study.feedback | {"law": laws}}) if laws else study


def try_out(study: StatisticStudy, function: UserFunction) -> Iterator[Traits]:
    if function.by_name:
        return _try_law(study, function)
    if function.code is study.function.code:
        return _try_statistic(_with_first_parameters(study), function)
    return _try_reduce(_with_first_parameters(study), function)


@lru_cache(maxsize=1)
def _probing_shots(task: Task, point: Statistic, shots: int) -> Simulation:
    dt = point.first_step(task)
    return simulate_batch(task, point, dt, min(shots, point.batch(task, dt)), 0)


def _probe(task: Task, point: Statistic) -> list[np.ndarray]:
    feedback = point.feedback and with_speed(point.feedback, 0.0)  # as a job first knows it
    bare = replace(point, function=point.function.given({}), feedback=feedback, reduce=None)
    run = copy_shots(_probing_shots(task, bare, _SHOTS[1] if point.reduce else _PROBED_SHOTS))
    results = [call_statistic(point.function, run, task.setup, np.random.default_rng(0))]
    with suppress(InputError):  # it may need more shots
        results += [call_reduce(point.reduce, results[0])] if point.reduce else []
    arrays = [x.array[:, span] for x in results for _, span in sorted(x.layout.spans().items())]
    return arrays + (probe_law(task.setup, feedback) if feedback and feedback.function else [])


def probes(spec: PointsSpec) -> list[Probe]:
    task = replace(spec.task, seed=0, shard=0)
    return [(_probe, task, point) for point in spec.points]
