"""The keys of a `purification` study."""

from typing import Annotated, Literal

from pydantic import Field

from blochtrack.qubit.config.fields import Positive, at_least
from blochtrack.sweep.config.study import SimulatedStudy


class PurificationStudy(SimulatedStudy):
    """The purity against time, and its distribution."""

    kind: Literal["purification"]
    t_max: Positive = Field(description="The last time.")
    t_points: Annotated[int, at_least(2)] = Field(
        121, le=2001, description="The number of times from 0 to `t_max`, at most 2001."
    )

    def count_points(self) -> int:
        return self.count_cases() * self.t_points

    def count_rows(self) -> int:
        return 50 * self.count_points()

    def tables(self) -> list[str]:
        return ["purity", "distribution"]

    def figures(self) -> list[str]:
        return [*super().figures(), "distribution"]
