"""The work of one point of `windows` or `binned`, as their plans estimate it."""

from typing import Any

from blochtrack.sweep.sampling import fidelity
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint
from blochtrack.sweep.sampling.sharding import Work
from blochtrack.sweep.sampling.task import Task


def tracking_work(task: Task, point: WindowPoint | BinPoint, width: float) -> Work[Any]:
    """Estimate the work of scoring a window or an algorithm of that width."""
    grid, scoring = point.scoring(task)
    shared, own = fidelity.seconds(task, grid, scoring, width)
    return Work(point, shared, grid, own, fidelity.megabytes(grid, scoring))
