"""A job for each file, or for each simulated setup."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from blochtrack.errors import InputError, located
from blochtrack.parameters import free_parameters
from blochtrack.records.paths import files_of
from blochtrack.studies.fit.config import FitStudy
from blochtrack.studies.fit.spec import FitSpec
from blochtrack.studies.jobs import costs
from blochtrack.studies.jobs.code_hash import digest
from blochtrack.studies.jobs.inputs import count_samples, fingerprint
from blochtrack.studies.jobs.job import MAX_JOBS, Job
from blochtrack.studies.sampling.records import Candidate, simulation_job


def _spec(study: FitStudy, guess: Candidate, **record: Any) -> FitSpec:
    asked = study.model_dump(include={"free", "hold", "calibrate"})
    return FitSpec(guess=guess, reading=study.options(), **asked, **record)


def _files(study: FitStudy, guess: Candidate, free: list[str]) -> Iterator[Job]:
    """A file that cannot be read is left to its job, so that the others are fitted."""
    with located(f"record {study.record}"):
        files = files_of(Path(str(study.record)).expanduser())
        if len(files) == 1 and not os.path.lexists(files[0]):
            raise InputError("no file is there. Check the path.")
        if len(files) > MAX_JOBS:
            raise InputError(
                f"its {len(files)} files are past the limit of {MAX_JOBS} jobs. To fit them as one "
                "record, use `blochtrack fit`."
            )
    root = os.path.commonpath([file.absolute().parent for file in files])
    for file in files:
        name, content, samples, reading = file.absolute().relative_to(root).as_posix(), "", 0.0, 0.0
        with suppress(OSError):
            content, (samples, reading) = (
                fingerprint(file),
                count_samples([file], len(guess.setup.detectors)),
            )
        spec = _spec(study, guess, name=name, content=content)
        seconds = reading + costs.fitting(guess.setup, free, samples)
        yield Job(file.stem, spec, seconds, {"record": name}, 1500, (str(file.absolute()),))


def plan(study: FitStudy, seed: int) -> Iterator[Job]:
    for number, case in enumerate(study.cases(), 1):
        guess = Candidate(setup=case.setup, initial=case.initial)
        free = list(free_parameters(case.setup, study.free, study.calibrate, study.hold).by_name)
        if not study.simulate:
            yield from _files(study, guess, free)
            continue
        name = f"simulated-{number}"
        record = simulation_job(guess, study.simulate, int(digest(seed, guess.to_json()), 16))
        spec = _spec(study, guess, name=name, simulated=record.spec)
        seconds = record.seconds + costs.fitting(case.setup, free, study.simulate.samples)
        yield Job(name, spec, seconds, case.labels | {"record": name}, record.megabytes + 500)
