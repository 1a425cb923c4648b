"""The keys of a `fit` study, and its jobs for blocks of files or for simulated setups."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochtrack.lab.records.options import Reading
from blochtrack.qubit.config.fields import Checked, Switch
from blochtrack.qubit.model import Setup
from blochtrack.qubit.parameters import free_parameters, held_parameters, with_free_cavity
from blochtrack.support import checks
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job, Spec
from blochtrack.sweep.kinds.record.bundles import bundle, file_jobs
from blochtrack.sweep.kinds.record.files import each_file
from blochtrack.sweep.kinds.record.source import Candidate, LabelledStudy, Simulated, simulation_job


def _names(key: str, value: Any) -> list[str]:
    items = value.split(",") if isinstance(value, str) else value
    return [checks.text(key, item) for item in (items if isinstance(items, list) else [items])]


class FitStudy(LabelledStudy):
    """Fits each file, or a simulated record of each setup."""

    subfolder = "setups"
    kind: Literal["fit"]
    free: Annotated[list[str], Checked(_names, {"type": ["array", "string"]})] = Field(
        [], description="Further parameters to fit, by the names of a sweep."
    )
    hold: Annotated[list[str], Checked(_names, {"type": ["array", "string"]})] = Field(
        [], description="Parameters that keep their value."
    )
    calibrate: Switch = Field(
        True, description="Fit the calibration, tau_meas and what the record asks for."
    )

    @model_validator(mode="after")
    def _check_one_guess(self) -> Self:
        if self.record and self.count_cases() > 1:
            raise InputError(
                "eta and sweep vary a simulated setup. To fit a parameter to files, name it under "
                "free."
            )
        return self

    def tables(self) -> list[str]:
        return ["fit"]

    def how_to_save_work(self) -> str:
        return "take fewer shots or free fewer parameters"


class FitSpec(Spec):
    guess: Candidate
    free: list[str]
    hold: list[str]
    calibrate: bool
    reading: Reading
    name: str  # of the record
    by: list[str] | None = None
    content: str = ""  # changes with the file
    simulated: Simulated | None = None


def _spec(study: FitStudy, guess: Candidate, **record: Any) -> FitSpec:
    asked = study.model_dump(include={"free", "hold", "calibrate", "by"})
    return FitSpec(guess=guess, reading=study.options(), **asked, **record)


def _file_jobs(study: FitStudy, guess: Candidate, fitted: Setup, free: list[str]) -> Iterator[Job]:
    files = []
    for file in each_file(str(study.record), len(guess.setup.detectors), "fit"):
        spec: Spec = _spec(study, guess, name=file.name, content=file.content)
        files.append((file, spec, costs.fit_seconds(fitted, free, file.samples)))
    return file_jobs(files, study.points_per_job)


def plan(study: FitStudy, seed: int) -> Iterator[Job]:
    for number, case in enumerate(study.cases(), 1):
        guess = Candidate(setup=case.setup, initial=case.initial)
        fitted, names = with_free_cavity(case.setup, study.free)
        held = list(held_parameters(fitted, study.hold)[1].by_name)
        free = list(free_parameters(fitted, names, study.calibrate, held).by_name)
        if not study.simulate:
            yield from _file_jobs(study, guess, fitted, free)
            continue
        name = f"simulated-{number}"
        record = simulation_job(guess, study.simulate, int(digest(seed, guess.to_json()), 16))
        spec = _spec(study, guess, name=name, simulated=record.spec)
        seconds = record.seconds + costs.fit_seconds(fitted, free, study.simulate.samples)
        yield Job(name, bundle(spec), seconds, case.labels, record.megabytes + 500)
