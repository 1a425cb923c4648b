"""Trying a user's window."""

from blochtrack.qubit.estimators.shaped import traits_of
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.kinds.windows.config import WindowsStudy
from blochtrack.sweep.sampling.probing import probe_window
from blochtrack.sweep.sampling.task import PointsSpec


def try_out(study: WindowsStudy, function: UserFunction) -> list[Traits]:
    return [traits_of(function)]


def probes(spec: PointsSpec) -> list[Probe]:
    return [(probe_window, point.window) for point in spec.points]
