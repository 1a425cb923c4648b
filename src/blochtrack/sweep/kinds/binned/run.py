"""Simulating a block of algorithms and bin widths."""

from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.sampling.points import BinPoint, exact_values, measure
from blochtrack.sweep.sampling.task import PointsSpec


def run(spec: PointsSpec[BinPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)


def shared(point: BinPoint) -> object:
    return point.delta_t
