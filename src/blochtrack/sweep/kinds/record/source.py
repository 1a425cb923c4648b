"""What the kinds that read a record share: a file, or a record that is simulated in its place."""

from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from blochtrack.lab.records.option_values import swept_names
from blochtrack.lab.records.options import Reading
from blochtrack.lab.setup_file import ReadingConfig
from blochtrack.qubit import kernels
from blochtrack.qubit.config.fields import Checked, Count, Positive, RecordPath, Section
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.simulator import MAX_STEPS, Simulation, simulate
from blochtrack.support import wording
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError
from blochtrack.sweep.config.study import SetupStudy
from blochtrack.sweep.jobs.costs import simulation_seconds
from blochtrack.sweep.jobs.job import Job, SetupField, Spec
from blochtrack.sweep.sampling.steps import round_up, steps_per_bin
from blochtrack.sweep.sampling.task import Task

MAX_SIMULATED_SAMPLES = 5e7


class SimulatedRecord(Section):
    t_max: Positive = Field(description="The length of a shot.")
    dt: Positive = Field(description="The sample width.")
    shots: Count = Field(description="The number of shots.")

    @property
    def samples(self) -> float:
        return self.shots * self.t_max / self.dt


class ReadingStudy(SetupStudy, ReadingConfig):
    record: RecordPath | None = Field(None, description="A file, a folder or a glob pattern.")
    simulate: SimulatedRecord | None = Field(None, description="Simulate the record instead.")

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if (self.record is None) == (self.simulate is None):
            raise InputError("give either `record`, the path of a file, or `simulate`.")
        return self

    def options(self) -> Reading:
        """A study's time unit only labels its results, so no job depends on it."""
        return replace(super().options(), time_unit=None)


class LabelledStudy(ReadingStudy):
    """A kind that can treat each label of a file apart."""

    by: Annotated[
        list[str] | None, Checked(swept_names, {"type": ["array", "string"]}, optional=True)
    ] = Field(
        None, description="Dimensions or columns, for each of whose labels there is a result."
    )

    @model_validator(mode="after")
    def _check_by(self) -> Self:
        if self.by and self.simulate:
            raise InputError("`by` names labels of a file. For a simulated record, use `sweep`.")
        return self

    def count_points(self) -> int:
        return self.count_cases() if self.simulate else 0


class Candidate(Spec):
    setup: SetupField
    initial: Vector


class Simulated(Spec):
    stated: Candidate
    t_max: float
    dt: float
    shots: int
    seed: int

    def run(self) -> Simulation:
        """Each sample is the mean over many steps, as a real detector's would be."""
        setup, dt = self.stated.setup, self.dt
        steps = steps_per_bin(Task(setup), dt)
        samples = -round_up(-self.t_max / dt)
        return simulate(
            setup,
            samples * dt,
            dt / steps,
            shots=self.shots,
            seed=self.seed,
            initial=self.stated.initial,
            save_every=steps,
        )


def simulation_job(stated: Candidate, asked: SimulatedRecord, seed: int) -> Job[Simulated]:
    samples = asked.samples
    if asked.t_max < asked.dt:
        t_max, dt = wording.apart(asked.t_max, asked.dt)
        raise InputError(f"simulate: t_max = {t_max} is shorter than dt = {dt}. Raise t_max.")
    if samples > MAX_SIMULATED_SAMPLES:
        raise InputError(
            f"simulate asks for {wording.past(samples, 'samples', MAX_SIMULATED_SAMPLES)}. "
            "Change shots, t_max or dt."
        )
    steps_per_sample = steps_per_bin(Task(stated.setup), asked.dt)
    steps = max(asked.shots, kernels.WIDTH) * asked.t_max / asked.dt * steps_per_sample
    if steps > MAX_STEPS:
        raise InputError(
            f"simulate: dt = {asked.dt:g} spans {asked.dt * rates(stated.setup).fastest:.3g} of "
            f"the setup's shortest time scales, so the record takes "
            f"{wording.past(steps, 'steps', MAX_STEPS)}. Are dt, t_max and the setup's times in "
            f"one unit? If so, lower shots or t_max."
        )
    spec = Simulated(stated=stated, seed=seed, **asked.model_dump())
    seconds = simulation_seconds(stated.setup, steps, samples)
    return Job("simulated", spec, seconds, megabytes=int(800 + samples * 1.1e-4))
