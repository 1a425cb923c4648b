"""The keys of a `record` study, and its jobs, which check, score estimators or scan setups."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochtrack.lab.records.options import Reading
from blochtrack.qubit import estimators
from blochtrack.qubit.config.fields import Times, one_of
from blochtrack.qubit.config.setups import Case, make_case
from blochtrack.qubit.estimators import METHODS, PAPER_WINDOWS, USUAL, build, refusal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulation.modulation import needs_engine
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError, located
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.config.grids import swept_keys
from blochtrack.sweep.config.user_functions import Algorithms, UserCodeStudy, Windows, label_of
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job, MethodField, Spec, functions_of
from blochtrack.sweep.kinds.record.files import content_of, count_samples, record_files
from blochtrack.sweep.kinds.record.source import Candidate, ReadingStudy, simulation_job
from blochtrack.sweep.sampling.sharding import Work, blocks_by_code

FILTERS = [name for name, method in METHODS.items() if method.is_filter]
FINE = 0.02  # of dt times the fastest rate; up to there `bayes` stands in for `optimal`
_POINTS_PER_JOB = 50


class RecordStudy(UserCodeStudy, ReadingStudy):
    """Scores estimators on a record against the full filter, and scans its likelihood."""

    function_keys = "window", "algorithm"
    kind: Literal["record"]
    window: Windows = Field(list(PAPER_WINDOWS))
    tau: Times | None = Field(None, description="Axis: the window's length.")
    algorithm: Algorithms = Field(list(USUAL))
    delta_t: Times | None = Field(None, description="Axis: the bin width, a multiple of dt.")
    method: Annotated[str, one_of(FILTERS)] | None = Field(
        None, description="The full filter. Absent: bayes for fine samples, else optimal."
    )

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        for key, time in ("window", "tau"), ("algorithm", "delta_t"):
            functions = [method for method in getattr(self, key) if not isinstance(method, str)]
            if functions and not getattr(self, time):
                raise InputError(
                    f"{key} {functions[0]} is scored at each {time}, and none is given."
                )
        if self.fit and self.fit.needs_initial and self.record and not self.options().prepared:
            raise InputError(
                "the setup was fitted with a first state for each shot. Name them with prepared."
            )
        if self.delta_t:
            self.choose_default_algorithms([self.stated_case().setup], self.delta_t)
        return self

    def stated_case(self) -> Case:
        """The setup before any sweep. A lone `eta` is part of it; several are scanned."""
        with located("setup"):
            eta = self.eta[0] if self.eta and len(self.eta) == 1 else None
            case = make_case(self.full_setup(), eta, {})
            if not case.setup.detectors:
                raise InputError("there is no detector to read. Add one.")
        return case

    def count_points(self) -> int:
        windows = self.count_values("window") * len(self.tau or [])
        algorithms = self.count_values("algorithm") * len(self.delta_t or [])
        return self.count_cases() + windows + algorithms

    def tables(self) -> list[str]:
        return ["fidelity", "likelihood"]

    def figures(self) -> list[str]:
        return ["figure"]  # the likelihood's map is one of its panels

    def how_to_save_work(self) -> str:
        return "take fewer shots or points, or lower points_per_job"


class Scored(Spec):
    """A window of the length `tau`, or an algorithm on bins of the width `delta_t`."""

    estimator: MethodField
    tau: float | None = None
    delta_t: float | None = None


class Pass(Spec):
    """One pass over the record."""

    action: Literal["check", "score", "scan"]
    stated: Candidate
    content: str  # changes with the record
    pattern: str | None = None  # the folder or pattern, if the record has several files
    reading: Reading
    method: str | None
    scored: Sequence[Scored] = ()
    candidates: Sequence[Candidate] = ()

    def functions(self) -> list[UserFunction]:
        return [function for point in self.scored for function in functions_of(point)]


def full_filter(setup: Setup, dt: float) -> str:
    fine = needs_engine(setup) or dt * rates(setup).fastest <= FINE
    return "bayes" if fine or refusal("optimal", [setup], [dt]) else "optimal"


def _user_seconds(point: Scored, dt: float) -> float:
    """Estimate what a user's estimator takes for each sample of the record."""
    if isinstance(point.estimator, str) or not point.delta_t:
        return 0.0
    return point.estimator.traits.nanoseconds * costs.NANOSECOND * min(dt / point.delta_t, 1)


def plan(study: RecordStudy, seed: int) -> Iterator[Job]:
    if "detectors" in swept_keys(study.sweep):
        raise InputError("sweep: likelihoods of different detectors cannot be compared. Remove it.")
    case = study.stated_case()
    if study.delta_t:
        estimators.check_algorithms(study.algorithm, [case.setup], study.delta_t)
    if study.method not in (None, "bayes") and case.setup.path_names:
        raise InputError(
            f"method {study.method} knows no noise or leakage, so it is not this setup's full "
            "filter. Leave method out."
        )
    stated = Candidate(setup=case.setup, initial=case.initial)
    reading = study.options()
    needs, records, pattern = None, {}, None
    if study.simulate:
        needs = simulation_job(stated, study.simulate, seed)
        samples, dt = study.simulate.samples, study.simulate.dt
        opening = 0.0
        content = needs.spec.to_json()
        reading = replace(reading, axes=["shot", "time", "detector"])
    else:
        files = record_files(str(study.record))
        samples, opening = count_samples(files, len(case.setup.detectors))
        dt = reading.dt or 0.05 / rates(case.setup).fastest  # otherwise only the file knows it
        records = {str(file.absolute()): content_of(file) for file in files}
        content = f"{study.record} {digest([file.name for file in files], [*records.values()])}"
        pattern = study.record if len(files) > 1 else None

    method = study.method or full_filter(case.setup, dt * reading.rebin)
    full = build("bayes" if refusal(method, [case.setup], [dt]) else method, case.setup, dt)
    filtering = costs.filter_seconds(full, samples / reading.rebin)
    scoring = 1e-7 * samples / reading.rebin

    def job(action: Any, first: object, work: float, **points: Any) -> Job[Pass]:
        common: dict[str, Any] = {"stated": stated, "content": content, "reading": reading}
        spec = Pass(action=action, method=study.method, pattern=pattern, **common, **points)
        seconds = opening + 1e-8 * samples + work
        return Job(f"{action}_{first}", spec, seconds, {}, 1500, records, needs)

    windows, algorithms = study.variants("window"), study.variants("algorithm")
    scored = [Scored(estimator=name, tau=tau) for name in windows for tau in study.tau or []]
    scored += [Scored(estimator=a, delta_t=t) for a in algorithms for t in study.delta_t or []]
    works = [Work(point, scoring + samples * _user_seconds(point, dt), None) for point in scored]
    candidates = [Candidate(setup=c.setup, initial=c.initial) for c in study.cases()]
    size = study.points_per_job or _POINTS_PER_JOB
    yield job("check", 0, filtering + 0.1)
    for block in blocks_by_code(works, "estimator", size):
        seconds = sum(work.seconds for work in block)
        points = [work.point for work in block]
        yield job("score", label_of(points[0].estimator), 2 * filtering + seconds, scored=points)
    for first in range(0, len(candidates), size):
        setups = candidates[first : first + size]
        yield job("scan", first, len(setups) * filtering, candidates=setups)
