"""What the kinds that read a record share: a file, or a record that is simulated in its place."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from blochtrack.lab.records.option_values import swept_names
from blochtrack.lab.setup_file import ReadingConfig
from blochtrack.qubit.config.fields import Checked, Count, Positive, RecordPath, Section
from blochtrack.support.errors import InputError
from blochtrack.sweep.config.study import SetupStudy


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


class LabelledStudy(ReadingStudy):
    """A kind that can treat each label of a file apart."""

    by: Annotated[
        list[str] | None, Checked(swept_names, {"type": ["array", "string"]}, optional=True)
    ] = Field(
        None, description="Dimensions or columns, for each of whose labels there is a result."
    )

    @model_validator(mode="after")
    def _has_a_file(self) -> Self:
        if self.by and self.simulate:
            raise InputError("`by` names labels of a file. For a simulated record, use `sweep`.")
        return self
