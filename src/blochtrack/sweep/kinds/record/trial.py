"""Trying a user's window or estimator, on simulated shots."""

from collections.abc import Iterator

from blochtrack.qubit.estimators.own import Own
from blochtrack.qubit.estimators.shaped import traits_of
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.record.config import RecordStudy
from blochtrack.sweep.kinds.record.spec import Pass
from blochtrack.sweep.sampling import probing
from blochtrack.sweep.sampling.task import Task


def try_out(study: RecordStudy, function: UserFunction) -> Iterator[Traits]:
    if function.given({}) in study.window:
        yield traits_of(function)
    if function.given({}) in study.algorithm:
        case = study.stated_case()
        task = Task(case.setup, case.initial)
        for width in ends(study.delta_t or []):
            own = Own(function, case.setup, width)
            record = probing.record_of(task, width)
            own.check_causality(record)
            own.check_random_numbers(record)
            yield function.traits._replace(nanoseconds=probing.nanoseconds(task, own))


def probes(spec: Pass) -> list[Probe]:
    return [
        (probing.probe_estimator, point.estimator, spec.stated.setup, point.delta_t)
        if point.delta_t
        else (probing.probe_window, point.estimator)
        for point in spec.scored
    ]
