"""Trying a user's window."""

from blochtrack.qubit.estimators.shaped import traits_of
from blochtrack.studies.jobs.probes import Probe
from blochtrack.studies.sampling.probing import probe_window
from blochtrack.studies.sampling.task import PointsSpec
from blochtrack.studies.windows.config import WindowsStudy
from blochtrack.support.user_code import Traits, UserFunction


def try_out(study: WindowsStudy, function: UserFunction) -> list[Traits]:
    return [traits_of(function)]


def probes(spec: PointsSpec) -> list[Probe]:
    return [(probe_window, point.window) for point in spec.points]
