"""Simulating a block of algorithms and bin widths."""

from blochtrack.studies.jobs.job import Part
from blochtrack.studies.sampling.points import BinPoint, exact_values, measure
from blochtrack.studies.sampling.task import PointsSpec


def run(spec: PointsSpec[BinPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)


def shared(point: BinPoint) -> object:
    return point.delta_t
