"""Simulating a block of windows."""

from blochtrack.qubit.estimators.shaped import traits_of
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.kinds.windows.plan import WindowsStudy
from blochtrack.sweep.sampling.points import WindowPoint, exact_values, measure
from blochtrack.sweep.sampling.probing import probe_window
from blochtrack.sweep.sampling.task import PointsSpec


def run(spec: PointsSpec[WindowPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)


def try_out(study: WindowsStudy, function: UserFunction) -> list[Traits]:
    return [traits_of(function)]


def probes(spec: PointsSpec) -> list[Probe]:
    return [(probe_window, point.window) for point in spec.points]
