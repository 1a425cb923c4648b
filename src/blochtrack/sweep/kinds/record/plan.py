"""Jobs that check the fit, score blocks of estimators, and scan blocks of setups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from blochtrack.qubit.estimators import build, check_algorithms, refusal
from blochtrack.qubit.model.maps import rates
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.config.user_functions import label_of
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.record.config import RecordStudy
from blochtrack.sweep.kinds.record.files import content_of, count_samples, record_files
from blochtrack.sweep.kinds.record.simulated import Candidate, simulation_job
from blochtrack.sweep.kinds.record.spec import Pass, Scored, full_filter
from blochtrack.sweep.sampling.sharding import Work, blocks_by_code

_POINTS_PER_JOB = 50


def _own_seconds(point: Scored, dt: float) -> float:
    """Estimate what a user's estimator takes for each sample of the record."""
    if isinstance(point.estimator, str) or not point.delta_t:
        return 0.0
    return point.estimator.traits.nanoseconds * costs.NANOSECOND * min(dt / point.delta_t, 1)


def plan(study: RecordStudy, seed: int) -> Iterator[Job]:
    if "detectors" in swept_keys(study.sweep):
        raise InputError("sweep: likelihoods of different detectors cannot be compared. Remove it.")
    case = study.stated_case()
    if study.delta_t:
        check_algorithms(study.algorithm, [case.setup], study.delta_t)
    stated, reading = Candidate(setup=case.setup, initial=case.initial), study.options()
    needs, records, pattern = None, {}, None
    if study.simulate:
        needs = simulation_job(stated, study.simulate, seed)
        samples, opening, dt = study.simulate.samples, 0.0, study.simulate.dt
        content, reading = needs.spec.to_json(), replace(reading, axes=["shot", "time", "detector"])
    else:
        files = record_files(str(study.record))
        samples, opening = count_samples(files, len(case.setup.detectors))
        dt = reading.dt or 0.05 / rates(case.setup).fastest  # otherwise only the file knows it
        records = {str(file.absolute()): content_of(file) for file in files}
        content = f"{study.record} {digest([file.name for file in files], [*records.values()])}"
        pattern = study.record if len(files) > 1 else None

    method = study.method or full_filter(case.setup, dt * reading.rebin)
    full = build("bayes" if refusal(method, [case.setup], [dt]) else method, case.setup, dt)
    filtering, scoring = (
        costs.filtering(full, samples / reading.rebin),
        1e-7 * samples / reading.rebin,
    )

    def job(action: Any, first: object, work: float, **points: Any) -> Job[Pass]:
        common: dict[str, Any] = {"stated": stated, "content": content, "reading": reading}
        spec = Pass(action=action, method=study.method, pattern=pattern, **common, **points)
        seconds = opening + 1e-8 * samples + work
        return Job(f"{action}_{first}", spec, seconds, {}, 1500, records, needs)

    windows, algorithms = study.variants("window"), study.variants("algorithm")
    scored = [Scored(estimator=name, tau=tau) for name in windows for tau in study.tau or []]
    scored += [Scored(estimator=a, delta_t=t) for a in algorithms for t in study.delta_t or []]
    works = [Work(point, scoring + samples * _own_seconds(point, dt), None) for point in scored]
    candidates = [Candidate(setup=c.setup, initial=c.initial) for c in study.cases()]
    size = study.points_per_job or _POINTS_PER_JOB
    yield job("check", 0, filtering + 0.1)
    for block in blocks_by_code(works, "estimator", size):
        seconds, points = sum(work.seconds for work in block), [work.point for work in block]
        yield job("score", label_of(points[0].estimator), 2 * filtering + seconds, scored=points)
    for first in range(0, len(candidates), size):
        setups = candidates[first : first + size]
        yield job("scan", first, len(setups) * filtering, candidates=setups)
