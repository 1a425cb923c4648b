"""The keys of a `binned` study."""

from typing import Literal

from pydantic import Field

from blochtrack.config.fields import Times
from blochtrack.estimators import ALGORITHMS
from blochtrack.studies.study import Algorithms, SimulatedStudy


class BinnedStudy(SimulatedStudy):
    """The fidelity of algorithms on binned signals against the bin width."""

    own_axes = "algorithm", "delta_t"
    kind: Literal["binned"]
    algorithm: Algorithms = Field(list(ALGORITHMS), description="Axis: the algorithm.")
    delta_t: Times = Field(description="Axis: the bin width.")

    def tables(self) -> list[str]:
        return ["fidelity"]
