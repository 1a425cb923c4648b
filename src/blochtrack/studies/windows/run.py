"""Simulating a block of windows."""

from blochtrack.studies.jobs.job import Part
from blochtrack.studies.sampling.points import WindowPoint, exact_values, measure
from blochtrack.studies.sampling.task import PointsSpec


def run(spec: PointsSpec[WindowPoint]) -> Part:
    return measure(spec.task, spec.points) | exact_values(spec.task, spec.points)
