"""Refining a case's intervals, or solving for an axis, from the parts of the planned jobs."""

import json
from pathlib import Path
from typing import Any

from blochtrack.studies.answers.designs import choices, scored
from blochtrack.studies.further.measuring import measure
from blochtrack.studies.further.parts import as_part, points_spec, refinement_part
from blochtrack.studies.further.plan import Further
from blochtrack.studies.further.solving import solve
from blochtrack.studies.jobs.job import Job, Part
from blochtrack.studies.jobs.parts import read_with_job
from blochtrack.studies.kept import Kept, kept_beside
from blochtrack.studies.keys.study import StationaryStudy
from blochtrack.studies.kinds import KINDS
from blochtrack.studies.planning import StudyPlan
from blochtrack.studies.reporting.merging import Measured, Results, cases

_MOST_ROUNDS = 40


def refine(study: StationaryStudy, kept: Kept, case: Measured) -> Part:
    planned = len(case.points)
    for _ in range(_MOST_ROUNDS):
        found, known = choices(study, scored(study, case, planned)), set(case.points)
        wanted = [point for choice in found for point in choice.wanted if point not in known]
        if not (wanted := list(dict.fromkeys(wanted))):
            break
        case = case.joined(wanted, measure(study, kept, case.task, wanted))
    return refinement_part(study, case, planned)


def run(spec: Further, *paths: Path) -> Part:
    study: Any = StudyPlan.described(json.loads(spec.description)).study
    model, inputs = points_spec(study), []
    for part, job in map(read_with_job, paths):
        inputs.append((model.model_validate(json.loads(job)), part))
    return follow(study, kept_beside(KINDS[study.kind], paths[0]), spec, inputs)


def follow(
    study: StationaryStudy, kept: Kept, spec: Further, inputs: list[tuple[Any, Part]]
) -> Part:
    """Do the job, from the spec and the part of each planned job that it waited for."""
    every_case = study.cases()
    results: Results = [
        (Job("", given, 0, every_case[number].labels), part)
        for number, (given, part) in zip(spec.cases, inputs, strict=True)
    ]
    measured = list(cases(results))
    if spec.action == "refine":
        return refine(study, kept, measured[0])
    own = [every_case[number] for number in dict.fromkeys(spec.cases)]
    return as_part(solve(study, kept, own, measured))
