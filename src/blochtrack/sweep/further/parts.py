"""How the further jobs add points, what they write, and how a merge takes it in."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import MeasuredCase, Results, cases, pool_shards
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.study import SimulatedStudy
from blochtrack.sweep.further.plan import Further
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.registry import KINDS, spec_type
from blochtrack.sweep.sampling.task import PointsSpec, Task


def points_spec(study: SimulatedStudy) -> Any:
    return spec_type(KINDS[study.kind].offer("run", "run"))


def as_part(content: Any) -> Part:
    return {"content": np.array([json.dumps(content)])}


def case_part(study: SimulatedStudy, case: MeasuredCase, planned: int) -> Part:
    """Keep what has been added to the `planned` number of points."""
    spec = points_spec(study)(task=case.task, points=case.points[planned:])
    columns = {key: values[planned:].tolist() for key, values in case.columns.items()}
    added = {"spec": spec.to_json(), "columns": columns} if spec.points else {}
    return as_part(added | {"fit_errors": list(case.fit_errors)})


def _contents(results: Results, action: str) -> Iterator[Any]:
    for job, part in results:
        if isinstance(job.spec, Further) and job.spec.action == action:
            yield json.loads(part["content"][0])


def completed_cases(study: SimulatedStudy, results: Results) -> Iterator[tuple[MeasuredCase, int]]:
    """Yield each case with what its further job has added, and the number of its planned points."""
    additions = _contents(results, "case")  # there is one for each case, in their order
    for case in cases([(job, part) for job, part in results if isinstance(job.spec, PointsSpec)]):
        planned = len(case.points)
        content: dict[str, Any] = next(additions, {})
        if "spec" in content:
            points = points_spec(study).model_validate(json.loads(content["spec"])).points
            columns = {key: np.array(values) for key, values in content["columns"].items()}
            case = case.with_points(points, columns)
        fit_errors = [FitError(*fields) for fields in content.get("fit_errors", ())]
        yield case._replace(fit_errors=fit_errors), planned


def solutions(results: Results) -> list[dict[str, Any]]:
    return [row for rows in _contents(results, "solve") for row in rows]


def measure(study: SimulatedStudy, cache: PointCache, task: Task, points: list[Any]) -> Part:
    """Simulate further points, just as the planned jobs would."""
    spec = points_spec(study)
    shards = (spec(task=replace(task, shard=n), points=points) for n in range(task.shards))
    return pool_shards([cache.run(shard) for shard in shards])
