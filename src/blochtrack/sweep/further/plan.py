"""A job that refines each case, and one that solves each line of cases along an axis."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from blochtrack.support.code_hash import digest
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.jobs.job import Job, Probed, Spec

_POINTS = 6  # that one interval or solution usually takes
_JOINT_POINTS = 30  # times the square of the number of parameters, for a joint maximum
_TUNED = "tau", "gain", "threshold", "parameters."
_Inputs = list[tuple[int, str, Job]]  # each with its case's number and its name


class Further(Spec):
    action: Literal["refine", "solve"]
    study: str  # changes with the study's keys
    cases: list[int]  # the number of each input's case
    inputs: str  # changes with them


def _key(labels: dict[str, Any], *more: object) -> str:
    return json.dumps([labels, *map(repr, more)])


def _combine_probes(jobs: Iterable[Job]) -> Probed | None:
    """Give the points that it adds one identity, from those of the planned points."""
    probed = [job.probed for job in jobs if job.probed]
    keys = sorted({key for one in probed for key in one.keys})
    files = {file: content for one in probed for file, content in one.files.items()}
    return Probed([digest(keys)], [], files) if probed else None


def _job(action: Any, study: str, parts: _Inputs, work_ratio: float) -> Job:
    cases, names, jobs = zip(*parts, strict=True)
    spec = Further(action=action, study=study, cases=list(cases), inputs=digest(names))
    seconds = work_ratio * sum(job.seconds for job in jobs)
    megabytes = max(job.megabytes for job in jobs)
    labels = jobs[0].labels if action == "refine" else {}
    probed = _combine_probes(jobs)
    return Job(action, spec, seconds, labels, megabytes + 200, after=names, probed=probed)


def _refining_work(study: StationaryStudy) -> float:
    """Estimate the points that `refine` adds, as a multiple of the planned ones."""
    sizes = [
        len(values)
        for name, values in study.numeric_axes().items()
        if name.startswith(_TUNED) and values and len(values) > 1
    ]
    joint = _JOINT_POINTS * len(sizes) ** 2 / math.prod(sizes) if len(sizes) > 1 else 0
    return max(_POINTS / study.count_refined(), joint)


def further_jobs(
    study: StationaryStudy, description: dict[str, Any], planned: dict[str, Job]
) -> Iterator[Job]:
    if not (study.refine or study.solve):
        return
    numbers = {_key(c.labels, c.setup, c.initial): n for n, c in enumerate(study.cases())}
    parts = [
        (numbers[_key(job.labels, job.spec.task.setup, job.spec.task.initial)], name, job)
        for name, job in planned.items()
    ]

    def digest_study(**changes: Any) -> str:
        """What no number depends on is left out, so that changing it reruns nothing."""
        keys = description["study"] | {"name": "further", "time_unit": None} | changes
        return digest(json.dumps(keys), description["seed"])

    if study.refine:
        by_case: dict[int, _Inputs] = {}
        for part in parts:
            by_case.setdefault(part[0], []).append(part)
        for inputs in by_case.values():
            yield _job("refine", digest_study(solve=None), inputs, _refining_work(study))
    if study.solve:
        axis = study.solve["for"]
        lines: dict[str, _Inputs] = {}
        for part in parts:
            others = {key: value for key, value in part[2].labels.items() if key != axis}
            if not study.eta:  # the column then only follows the detectors
                others.pop("eta", None)
            lines.setdefault(_key(others), []).append(part)
        work_ratio = _POINTS / len(set(study.numeric_axes()[axis]))
        for inputs in lines.values():
            yield _job("solve", digest_study(), inputs, work_ratio)
