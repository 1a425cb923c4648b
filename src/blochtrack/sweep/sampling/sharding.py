"""Sharing out a simulated study's points over jobs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

from blochtrack.qubit.config.setups import Case, describe
from blochtrack.support.errors import located
from blochtrack.sweep.config.study import SimulatedStudy
from blochtrack.sweep.jobs.job import MAX_JOBS, Job, Point, too_many_jobs
from blochtrack.sweep.sampling import fidelity
from blochtrack.sweep.sampling.points import BinPoint, WindowPoint
from blochtrack.sweep.sampling.task import PointsSpec, Task

_BLOCK_SECONDS = 10.0  # of estimated work in a job, unless points_per_job is given
_USER_POINTS = 12  # in a job of a user's function


class Work(NamedTuple, Generic[Point]):
    """Points with one `shared` run on the same trajectories, and take as long as the longest."""

    point: Point
    seconds: float
    shared: object
    unshared: float = 0.0  # further seconds, which no other point shares
    megabytes: float = 0.0  # beyond what any job needs


def tasks(study: SimulatedStudy, seed: int) -> Iterator[tuple[Case, Task, Any]]:
    """Each case, its task, and what makes a context that names the case in an error."""
    assert study.target_stderr is not None
    cases = study.cases()
    if len(cases) * study.shards > MAX_JOBS:
        raise too_many_jobs(len(cases) * study.shards)
    for case in cases:
        task = Task(case.setup, case.initial, seed, study.target_stderr, study.dt, study.shards)
        yield case, task, partial(located, f"at {describe(case.labels)}" if study.sweep else "")


def _seconds(points: Sequence[Work[Point]]) -> float:
    longest: dict[object, float] = {}
    for point in points:
        longest[point.shared] = max(longest.get(point.shared, 0), point.seconds)
    return sum(longest.values()) + sum(point.unshared for point in points)


def blocks(points: Sequence[Work[Point]], size: int | None) -> Iterator[Sequence[Work[Point]]]:
    """Cut the points into blocks of `size`, or else of about `_BLOCK_SECONDS` of work."""
    if size:
        yield from (points[i : i + size] for i in range(0, len(points), size))
        return
    start, longest, spent = 0, 0.0, 0.0
    for i, point in enumerate(points):
        if i and point.shared != points[i - 1].shared:
            spent, longest = spent + longest, 0.0
        if (spent > _BLOCK_SECONDS and not longest) or i - start >= 400:
            yield points[start:i]
            start, spent = i, 0.0
        longest, spent = max(longest, point.seconds), spent + point.unshared
    yield points[start:]


def blocks_by_code(
    points: Sequence[Work[Point]], key: str, size: int | None
) -> Iterator[Sequence[Work[Point]]]:
    """Give each function in the points' field `key` blocks of its own.

    Their size is fixed, so that no job's name depends on a measured time.
    """
    by_code: dict[str, list[Work[Point]]] = {}
    for work in points:
        method = getattr(work.point, key)
        by_code.setdefault("" if isinstance(method, str) else method.code.source, []).append(work)
    for code, works in by_code.items():
        yield from blocks(works, size or (_USER_POINTS if code else None))


def shard_jobs(case: Case, task: Task, block: Sequence[Work[Point]], *words: str) -> list[Job]:
    """The jobs that share one block of points."""
    eta = case.labels["eta"]
    stem = "_".join(words if math.isnan(float(eta)) else [f"eta{eta:g}", *words]) or "setup"
    points = [work.point for work in block]
    seconds = _seconds(block)
    model: Any = PointsSpec.__class_getitem__(type(points[0]))
    return [
        Job(
            f"{stem}_shard{shard}" if task.shards > 1 else stem,
            model(task=replace(task, shard=shard), points=points),
            seconds,
            case.labels,
            800 + round(max(work.megabytes for work in block)),
            seconds_for=lambda chosen: _seconds([block[i] for i in chosen]),
        )
        for shard in range(task.shards)
    ]


def tracking_work(task: Task, point: WindowPoint | BinPoint, width: float) -> Work[Any]:
    """Estimate the work of scoring a window or an algorithm of that width."""
    grid, scoring = point.scoring(task)
    shared, unshared = fidelity.seconds(task, grid, scoring, width)
    return Work(point, shared, grid, unshared, fidelity.megabytes(grid, scoring))
