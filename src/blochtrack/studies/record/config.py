"""The keys of a `record` study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from blochtrack.config.fields import Count, PathText, Positive, Section, Times, one_of
from blochtrack.config.reading import ReadingConfig
from blochtrack.errors import InputError
from blochtrack.estimators import ALGORITHMS, METHODS, WINDOWS
from blochtrack.studies.study import Algorithms, SetupStudy, Windows

FILTERS = [name for name, method in METHODS.items() if method.is_filter]


class SimulatedRecord(Section):
    t_max: Positive = Field(description="The length of a shot.")
    dt: Positive = Field(description="The sample width.")
    shots: Count = Field(description="The number of shots.")


class RecordStudy(SetupStudy, ReadingConfig):
    """Scores estimators on a record against the full filter, and scans its likelihood."""

    kind: Literal["record"]
    record: PathText | None = Field(None, description="The file.")
    simulate: SimulatedRecord | None = Field(None, description="Simulate the record instead.")
    window: Windows = Field(list(WINDOWS), description="Axis: the window's shape.")
    tau: Times | None = Field(None, description="Axis: the window's length.")
    algorithm: Algorithms = Field(list(ALGORITHMS), description="Axis: the algorithm.")
    delta_t: Times | None = Field(None, description="Axis: the bin width, a multiple of dt.")
    method: Annotated[str, one_of(FILTERS)] | None = Field(
        None, description="The full filter. Absent: bayes for fine samples, else optimal."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.record is None) == (self.simulate is None):
            raise InputError("give either `record`, the path of a file, or `simulate`.")
        return self

    def count_points(self) -> int:
        windows = len(self.window) * len(self.tau or [])
        return self.count_cases() + windows + len(self.algorithm) * len(self.delta_t or [])

    def tables(self) -> list[str]:
        return ["fidelity", "likelihood"]

    def how_to_save_work(self) -> str:
        return "take fewer shots or points, or lower points_per_job"
