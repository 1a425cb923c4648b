"""Simulating a block of algorithms and bin widths."""

from blochtrack.studies.jobs import Part
from blochtrack.studies.probes import BinPoint, measure
from blochtrack.studies.task import PointsSpec


def run(spec: PointsSpec[BinPoint]) -> Part:
    return measure(spec.task, spec.points)
