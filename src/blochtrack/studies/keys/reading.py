"""What the kinds that read a record share: a file, or a record that is simulated in its place."""

from typing import Self

from pydantic import Field, model_validator

from blochtrack.config.fields import Count, Positive, RecordPath, Section
from blochtrack.config.reading import ReadingConfig
from blochtrack.errors import InputError
from blochtrack.studies.keys.study import SetupStudy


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
    def _one_source(self) -> Self:
        if (self.record is None) == (self.simulate is None):
            raise InputError("give either `record`, the path of a file, or `simulate`.")
        return self
