"""The keys of a `binned` study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Share, Times
from blochtrack.qubit.estimators import USUAL
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.config.user_functions import Algorithms, OwnCodeStudy


class BinnedStudy(OwnCodeStudy, StationaryStudy):
    """The fidelity of algorithms on binned signals against the bin width."""

    own_axes = "algorithm", "delta_t", "latency", "response_time"
    function_keys = ("algorithm",)
    kind: Literal["binned"]
    algorithm: Algorithms = Field(
        list(USUAL), description="Axis: the algorithm, or your own as `FILE.py:NAME`."
    )
    delta_t: Times = Field(description="Axis: the bin width.")
    tolerated_loss: Share = Field(
        0.01, description="The loss of F that still counts as good enough."
    )

    @model_validator(mode="after")
    def _able(self) -> Self:
        self.keep_able_algorithms([case.setup for case in self.cases()], self.delta_t)
        return self

    def count_refined(self) -> int:
        return len(self.delta_t)

    def tables(self) -> list[str]:
        return ["fidelity", *["kalman"] * ("kalman" in self.algorithm)]
