"""Completing a case, or solving for an axis, from the parts of the planned jobs."""

from blochtrack.qubit.config.setups import Case
from blochtrack.sweep.answers.designs import choices, score_case
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import MeasuredCase, Results, cases
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.study import SimulatedStudy, StationaryStudy
from blochtrack.sweep.further import propagation
from blochtrack.sweep.further.parts import as_part, case_part, measure
from blochtrack.sweep.further.plan import Further
from blochtrack.sweep.further.solving import solve
from blochtrack.sweep.jobs.job import Part

_MOST_ROUNDS = 400  # a search takes about ten, and each further latency has its own


def refine(study: StationaryStudy, cache: PointCache, case: MeasuredCase) -> MeasuredCase:
    planned = len(case.points)
    for _ in range(_MOST_ROUNDS):
        best = choices(study, score_case(study, case, planned))
        known = set(case.points)
        wanted = list(dict.fromkeys(p for choice in best for p in choice.wanted if p not in known))
        if not wanted:
            break
        case = case.with_points(wanted, measure(study, cache, case.task, wanted))
    return case


def _fit_errors(
    study: SimulatedStudy, cache: PointCache, case: Case, measured: MeasuredCase, planned: int
) -> list[FitError]:
    task = measured.task
    if not isinstance(study, StationaryStudy):
        [point] = measured.points
        return [propagation.propagate(study, cache, case, task, point, measured.columns["dt"][0])]
    errors = [FitError()] * len(measured.points)
    for rows in propagation.rows_by_answer(case, score_case(study, measured, planned).rows):
        error = propagation.of_best_row(study, cache, case, task, rows)
        for number in rows.index:
            errors[number] = error
    return errors


def _complete(study: SimulatedStudy, cache: PointCache, case: Case, measured: MeasuredCase) -> Part:
    planned = len(measured.points)
    if isinstance(study, StationaryStudy) and study.refine:
        measured = refine(study, cache, measured)
    if study.fitted_setup():
        measured = measured._replace(fit_errors=_fit_errors(study, cache, case, measured, planned))
    return case_part(study, measured, planned)


def run(study: SimulatedStudy, spec: Further, cache: PointCache, earlier: Results) -> Part:
    """Do the job, from the planned jobs that it has waited for."""
    measured = list(cases(earlier))
    every_case = study.cases()
    line = [every_case[number] for number in dict.fromkeys(spec.cases)]
    if spec.action == "case":
        return _complete(study, cache, line[0], measured[0])
    assert isinstance(study, StationaryStudy)
    return as_part(solve(study, cache, line, measured))
