"""Jobs that share out the files, or one for each simulated setup."""

from collections.abc import Iterator
from typing import Any

from blochtrack.qubit.model import Setup
from blochtrack.qubit.parameters import free_parameters, with_free_cavity
from blochtrack.support.code_hash import digest
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job, Spec
from blochtrack.sweep.kinds.fit.config import FitStudy
from blochtrack.sweep.kinds.fit.spec import FitSpec
from blochtrack.sweep.kinds.record.bundles import bundle, file_jobs
from blochtrack.sweep.kinds.record.files import each_file
from blochtrack.sweep.kinds.record.simulated import Candidate, simulation_job


def _spec(study: FitStudy, guess: Candidate, **record: Any) -> FitSpec:
    asked = study.model_dump(include={"free", "hold", "calibrate", "by"})
    return FitSpec(guess=guess, reading=study.options(), **asked, **record)


def _files(study: FitStudy, guess: Candidate, fitted: Setup, free: list[str]) -> Iterator[Job]:
    files = []
    for file in each_file(str(study.record), len(guess.setup.detectors), "fit"):
        spec: Spec = _spec(study, guess, name=file.name, content=file.content)
        files.append((file, spec, costs.fitting(fitted, free, file.samples)))
    return file_jobs(files, study.points_per_job)


def plan(study: FitStudy, seed: int) -> Iterator[Job]:
    for number, case in enumerate(study.cases(), 1):
        guess = Candidate(setup=case.setup, initial=case.initial)
        fitted, names = with_free_cavity(case.setup, study.free)
        free = list(free_parameters(fitted, names, study.calibrate, study.hold).by_name)
        if not study.simulate:
            yield from _files(study, guess, fitted, free)
            continue
        name = f"simulated-{number}"
        record = simulation_job(guess, study.simulate, int(digest(seed, guess.to_json()), 16))
        spec = _spec(study, guess, name=name, simulated=record.spec)
        seconds = record.seconds + costs.fitting(fitted, free, study.simulate.samples)
        yield Job(name, bundle(spec), seconds, case.labels, record.megabytes + 500)
