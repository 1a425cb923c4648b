"""Trying a user's estimator."""

from collections.abc import Iterator

from blochtrack.qubit.estimators.own import Own
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.binned.config import BinnedStudy
from blochtrack.sweep.sampling import probing
from blochtrack.sweep.sampling.sharding import tasks
from blochtrack.sweep.sampling.task import PointsSpec


def try_out(study: BinnedStudy, function: UserFunction) -> Iterator[Traits]:
    for _, task, place in ends(list(tasks(study, 0))):
        for width in ends(study.delta_t):
            with place():
                own = Own(function, task.setup, width)
                traits = probing.traits_of(task, own)
                yield traits._replace(nanoseconds=probing.nanoseconds(task, own))


def probes(spec: PointsSpec) -> list[Probe]:
    return [(probing.probe_estimator, p.algorithm, spec.task.setup, p.delta_t) for p in spec.points]
