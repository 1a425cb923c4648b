"""Simulating points inside a further job, just as the planned jobs would."""

from dataclasses import replace
from typing import Any

from blochtrack.studies.further.parts import points_spec
from blochtrack.studies.jobs.job import Part, as_stored
from blochtrack.studies.kept import Kept
from blochtrack.studies.keys.study import StationaryStudy
from blochtrack.studies.reporting.merging import pooled
from blochtrack.studies.sampling.task import Task


def measure(study: StationaryStudy, kept: Kept, task: Task, points: list[Any]) -> Part:
    spec = points_spec(study)
    shards = (spec(task=replace(task, shard=n), points=points) for n in range(task.shards))
    return pooled([as_stored(kept.run(shard)) for shard in shards])
