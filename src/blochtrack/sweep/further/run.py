"""Refining a case's intervals, or solving for an axis, from the parts of the planned jobs."""

from blochtrack.sweep.answers.designs import choices, score_case
from blochtrack.sweep.answers.merging import MeasuredCase, Results, cases
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.further.parts import as_part, measure, refinement_part
from blochtrack.sweep.further.plan import Further
from blochtrack.sweep.further.solving import solve
from blochtrack.sweep.jobs.job import Part

_MOST_ROUNDS = 400  # a search takes about ten, and each further latency has its own


def refine(study: StationaryStudy, cache: PointCache, case: MeasuredCase) -> Part:
    planned = len(case.points)
    for _ in range(_MOST_ROUNDS):
        best = choices(study, score_case(study, case, planned))
        known = set(case.points)
        wanted = list(dict.fromkeys(p for choice in best for p in choice.wanted if p not in known))
        if not wanted:
            break
        case = case.with_points(wanted, measure(study, cache, case.task, wanted))
    return refinement_part(study, case, planned)


def run(study: StationaryStudy, spec: Further, cache: PointCache, earlier: Results) -> Part:
    """Do the job, from the planned jobs that it has waited for."""
    measured = list(cases(earlier))
    if spec.action == "refine":
        return refine(study, cache, measured[0])
    every_case = study.cases()
    line = [every_case[number] for number in dict.fromkeys(spec.cases)]
    return as_part(solve(study, cache, line, measured))
