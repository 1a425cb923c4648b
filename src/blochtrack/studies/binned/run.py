"""Simulating a block of algorithms and bin widths."""

from itertools import groupby
from typing import Any

from blochtrack.studies import fidelity
from blochtrack.studies.binned.probes import grid_for, probe_for
from blochtrack.studies.parts import Part, from_rows
from blochtrack.studies.task import Task


def run(spec: dict[str, Any]) -> Part:
    return simulate(Task.from_dict(spec["task"]), spec["points"])


def simulate(task: Task, points: list[dict[str, Any]]) -> Part:
    rows = []
    for delta_t, group in groupby(points, lambda point: point["delta_t"]):
        probes = [probe_for(task, **point) for point in group]
        rows += fidelity.measure(task, grid_for(task, delta_t), probes)
    return from_rows(rows)
