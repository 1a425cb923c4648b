"""The jobs that follow the planned ones.

One for each case refines it and propagates the errors of a fitted setup. One for each line of cases
along an axis solves for that axis.
"""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from blochtrack.support.code_hash import digest
from blochtrack.sweep.config.study import SimulatedStudy, StationaryStudy
from blochtrack.sweep.jobs.job import Job, Probed, Spec

FIRST_TARGET = 0.003  # of the runs that propagate a fit's errors, unless the study's is looser
_POINTS = 6  # that one interval or solution usually takes
_JOINT_POINTS = 30  # times the square of the number of parameters, for a joint maximum
_TUNED = "tau", "gain", "threshold", "parameters."
_Inputs = list[tuple[int, str, Job]]  # each with its case's number and its name


class Further(Spec):
    action: Literal["case", "solve"]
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


def _job(stem: str, study: str, parts: _Inputs, seconds: float) -> Job:
    cases, names, jobs = zip(*parts, strict=True)
    action: Any = "solve" if stem == "solve" else "case"
    spec = Further(action=action, study=study, cases=list(cases), inputs=digest(names))
    megabytes = max(job.megabytes for job in jobs)
    labels = jobs[0].labels if action == "case" else {}
    probed = _combine_probes(jobs)
    return Job(stem, spec, seconds, labels, megabytes + 200, after=names, probed=probed)


def _refining_work(study: StationaryStudy) -> float:
    """Estimate the points that `refine` adds, as a multiple of the planned ones."""
    sizes = [
        len(values)
        for name, values in study.numeric_axes().items()
        if name.startswith(_TUNED) and values and len(values) > 1
    ]
    joint = _JOINT_POINTS * len(sizes) ** 2 / math.prod(sizes) if len(sizes) > 1 else 0
    return max(_POINTS / study.count_refined(), joint)


def _seconds(parts: _Inputs) -> float:
    return sum(job.seconds for _, _, job in parts)


def _propagating_seconds(study: SimulatedStudy, parts: _Inputs) -> float:
    """Each answer runs one design twice for each fitted value, mostly to a looser target."""
    if not (study.fit and study.fit.values):
        return 0.0
    jobs = [job for _, _, job in parts]
    each = [job.seconds_for([0]) if job.seconds_for else job.seconds for job in jobs]
    looser = max(min((study.target_stderr or 0) / FIRST_TARGET, 1) ** 2, 0.3)
    runs = (2 * len(study.fit.values) + 1) * study.count_answers()
    return runs * looser * study.shards * sum(each) / len(each)


def further_jobs(
    study: SimulatedStudy, description: dict[str, Any], planned: dict[str, Job]
) -> Iterator[Job]:
    stationary = study if isinstance(study, StationaryStudy) else None
    refines = bool(stationary and stationary.refine)
    propagates = study.propagates_fit and bool(study.fitted_setup())
    if not (refines or propagates or (stationary and stationary.solve)):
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

    if refines or propagates:
        by_case: dict[int, _Inputs] = {}
        for part in parts:
            by_case.setdefault(part[0], []).append(part)
        for inputs in by_case.values():
            seconds = _propagating_seconds(study, inputs)
            if stationary and refines:
                seconds += _refining_work(stationary) * _seconds(inputs)
            stem = "refine" if refines else "fit_errors"
            yield _job(stem, digest_study(solve=None), inputs, seconds)
    if stationary and stationary.solve:
        axis = stationary.solve["for"]
        lines: dict[str, _Inputs] = {}
        for part in parts:
            others = {key: value for key, value in part[2].labels.items() if key != axis}
            if not study.eta:  # the column then only follows the detectors
                others.pop("eta", None)
            lines.setdefault(_key(others), []).append(part)
        work_ratio = _POINTS / len(set(study.numeric_axes()[axis]))
        for inputs in lines.values():
            yield _job("solve", digest_study(), inputs, work_ratio * _seconds(inputs))
