"""The keys of a `windows` study."""

from typing import Literal

from pydantic import Field

from blochtrack.qubit.config.fields import Times
from blochtrack.qubit.estimators import PAPER_WINDOWS
from blochtrack.sweep.config.study import StationaryStudy
from blochtrack.sweep.config.user_functions import OwnCodeStudy, Windows

LEAST_ETAS_FOR_MAP = 5


class WindowsStudy(OwnCodeStudy, StationaryStudy):
    """The fidelity of running windows against their length."""

    own_axes = "window", "tau", "latency", "response_time"
    function_keys = ("window",)
    kind: Literal["windows"]
    window: Windows = Field(
        list(PAPER_WINDOWS), description="Axis: the window's shape, or your own as `FILE.py:NAME`."
    )
    tau: Times = Field(description="Axis: the window's length.")

    def count_refined(self) -> int:
        return len(self.tau)

    def tables(self) -> list[str]:
        return ["fidelity"]

    def figures(self) -> list[str]:
        return super().figures() + (["map"] if len(self.eta or []) >= LEAST_ETAS_FOR_MAP else [])
