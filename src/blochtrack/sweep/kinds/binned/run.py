"""Simulating a block of algorithms and bin widths."""

from collections.abc import Iterator
from itertools import product

from blochtrack.qubit.estimators.user import UserEstimator
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.binned.plan import BinnedStudy
from blochtrack.sweep.sampling import probing
from blochtrack.sweep.sampling.points import BinPoint, exact_values, measure
from blochtrack.sweep.sampling.sharding import tasks
from blochtrack.sweep.sampling.task import PointsSpec


def run(spec: PointsSpec[BinPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)


def shared(point: BinPoint) -> object:
    return point.delta_t


def try_out(study: BinnedStudy, function: UserFunction) -> Iterator[Traits]:
    for case, task, place in ends(list(tasks(study, 0))):
        for width, belief in product(ends(study.delta_t), ends(study.beliefs(case))):
            with place():
                estimator = UserEstimator(function, (belief or task).setup, width)
                traits = probing.traits_of(task, estimator)
                yield traits._replace(nanoseconds=probing.nanoseconds(task, estimator))


def probes(spec: PointsSpec) -> list[Probe]:
    return [
        (probing.probe_estimator, point.algorithm, point.believed(spec.task), point.delta_t)
        for point in spec.points
    ]
