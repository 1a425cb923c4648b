"""Simulating a block of windows."""

from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.sampling.points import WindowPoint, exact_values, measure
from blochtrack.sweep.sampling.task import PointsSpec


def run(spec: PointsSpec[WindowPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)
