"""The keys of a `readout` study, and its jobs for blocks of files or for simulated setups."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from blochtrack.lab.records.options import Reading
from blochtrack.qubit.config.fields import Text
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job, Spec
from blochtrack.sweep.kinds.record.bundles import bundle, file_jobs
from blochtrack.sweep.kinds.record.files import each_file
from blochtrack.sweep.kinds.record.source import Candidate, LabelledStudy, Simulated, simulation_job

_FEWEST_SHOTS = 10


class ReadoutStudy(LabelledStudy):
    """The weights and the error of each file's readout, or of a simulated one for each setup."""

    kind: Literal["readout"]
    ground: Text | None = Field(None, description="The ground state's channel, such as I_g+Q_g.")
    excited: Text | None = Field(None, description="The excited state's channel.")
    second_excited: Text | None = Field(None, description="A third state's channel.")

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if self.simulate:
            return self._check_simulation(self.simulate.shots)
        if self.count_cases() > 1:
            raise InputError("eta and sweep vary a simulated setup. Remove them, or use simulate.")
        if [self.ground is None, self.excited is None] != [bool(self.options().prepared)] * 2:
            raise InputError(
                "say which shots are which: give either prepared, the name of their labels, or "
                "both ground and excited."
            )
        return self

    def _check_simulation(self, shots: int) -> Self:
        channels = self.ground, self.excited, self.second_excited
        if any(channels) or self.options().prepared or self.full_setup().initial:
            raise InputError(
                "simulate prepares half of the shots in each state. Remove ground, excited, "
                "prepared and initial."
            )
        if shots < _FEWEST_SHOTS:
            raise InputError(f"simulate has {shots} shots. Take at least {_FEWEST_SHOTS}.")
        for count in {len(case.setup.detectors) for case in self.cases()} - {1}:
            raise InputError(
                f"the setup has {count} detectors, and a readout takes one. Give it as in "
                "`setup: {detectors: [{axis: z, tau_meas: 0.1}], t1: 20}`."
            )
        return self

    def count_rows(self) -> int:
        each = self.simulate.samples / self.simulate.shots if self.simulate else 0
        return self.count_points() * max(int(each), 100)

    def tables(self) -> list[str]:
        return ["readout", "weights"]

    def how_to_save_work(self) -> str:
        return "take fewer shots"


class ReadoutSpec(Spec):
    reading: Reading
    name: str  # of the record
    ground: str | None = None
    excited: str | None = None
    second_excited: str | None = None
    by: list[str] | None = None
    content: str = ""  # changes with the file
    simulated: tuple[Simulated, ...] = ()  # from the ground state, and from the excited one


def plan(study: ReadoutStudy, seed: int) -> Iterator[Job]:
    asked = study.model_dump(include={"ground", "excited", "second_excited", "by"})
    asked["reading"] = study.options()
    if not study.simulate:
        files = []
        for file in each_file(str(study.record), 1, "readout"):
            spec: Spec = ReadoutSpec(name=file.name, content=file.content, **asked)
            files.append((file, spec, costs.readout_seconds(file.samples)))
        yield from file_jobs(files, study.points_per_job)
        return
    half = study.simulate.model_copy(update={"shots": study.simulate.shots // 2})
    for number, case in enumerate(study.cases(), 1):
        starts = [Candidate(setup=case.setup, initial=(0, 0, z)) for z in (-1, 1)]
        parts = [simulation_job(s, half, int(digest(seed, s.to_json()), 16)) for s in starts]
        name = f"simulated-{number}"
        spec = ReadoutSpec(name=name, simulated=tuple(part.spec for part in parts), **asked)
        seconds = 2 * parts[0].seconds + costs.readout_seconds(study.simulate.samples)
        yield Job(name, bundle(spec), seconds, case.labels, 2 * parts[0].megabytes)
