"""What the kinds of study share in planning their jobs."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from blochtrack.config.setups import Case, describe
from blochtrack.config.studies import SimulatedStudy
from blochtrack.errors import InputError, located
from blochtrack.studies.task import Task

MAX_JOBS = 5000  # Snakemake's scheduler has been reported to stall near 6000
_BLOCK_SECONDS = 10.0  # of estimated work in a job, unless points_per_job is given


@dataclass
class Job:
    """`spec` is all that the job is told. `labels` are the columns that merging gives its rows."""

    stem: str
    spec: dict[str, Any]
    seconds: float
    labels: dict[str, Any] = field(default_factory=dict)
    megabytes: int = 800

    def __post_init__(self) -> None:
        self.stem = re.sub(r"[^A-Za-z0-9.+_-]+", "_", self.stem)[:80]
        self.spec = json.loads(json.dumps(self.spec))  # as it will be read back


class Point(NamedTuple):
    """Points with the same `shared` run on the same trajectories, and cost as the dearest does."""

    values: dict[str, Any]
    seconds: float
    shared: object


def too_many_jobs(count: int) -> InputError:
    return InputError(
        f"the run needs {count} jobs or more, past the limit of {MAX_JOBS}. Raise points_per_job, "
        "lower shards, or split the sweep over several runs."
    )


def tasks(study: SimulatedStudy, seed: int) -> Iterator[tuple[Case, Task, Any]]:
    """Each case, its task, and a context that names the case in an error."""
    assert study.target_stderr is not None
    cases = study.cases()
    if len(cases) * study.shards > MAX_JOBS:
        raise too_many_jobs(len(cases) * study.shards)
    for case in cases:
        task = Task(case.setup, case.initial, seed, study.target_stderr, study.dt, study.shards)
        yield case, task, located(f"at {describe(case.labels)}" if study.sweep else "")


def _seconds(points: Sequence[Point]) -> float:
    dearest: dict[object, float] = {}
    for point in points:
        dearest[point.shared] = max(dearest.get(point.shared, 0), point.seconds)
    return sum(dearest.values()) + 0.04 * sum(point.seconds for point in points)


def blocks(points: Sequence[Point], size: int | None) -> Iterator[Sequence[Point]]:
    if size:
        yield from (points[i : i + size] for i in range(0, len(points), size))
        return
    start, dearest, spent = 0, 0.0, 0.0
    for i, point in enumerate(points):
        if i and point.shared != points[i - 1].shared:
            spent, dearest = spent + dearest, 0.0
        if spent > _BLOCK_SECONDS or i - start >= 200:
            yield points[start:i]
            start, spent = i, 0.0
        dearest = max(dearest, point.seconds)
    yield points[start:]


def sharded(kind: str, case: Case, task: Task, points: Sequence[Point], *words: str) -> list[Job]:
    """The jobs that share one block of points."""
    eta = case.labels["eta"]
    stem = "_".join([f"eta{eta:g}"] * (eta == eta) + list(words)) or kind
    values, seconds = [point.values for point in points], _seconds(points)
    return [
        Job(
            f"{stem}_shard{shard}" if task.shards > 1 else stem,
            {"kind": kind, "task": asdict(replace(task, shard=shard)), "points": values},
            seconds,
            case.labels,
        )
        for shard in range(task.shards)
    ]
