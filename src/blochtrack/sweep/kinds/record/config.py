"""The keys of a `record` study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Times, one_of
from blochtrack.qubit.config.setups import Case, make_case
from blochtrack.qubit.estimators import METHODS, PAPER_WINDOWS, USUAL
from blochtrack.support.errors import InputError, located
from blochtrack.sweep.config.user_functions import Algorithms, OwnCodeStudy, Windows
from blochtrack.sweep.kinds.record.source import ReadingStudy

FILTERS = [name for name, method in METHODS.items() if method.is_filter]


class RecordStudy(OwnCodeStudy, ReadingStudy):
    """Scores estimators on a record against the full filter, and scans its likelihood."""

    function_keys = "window", "algorithm"
    kind: Literal["record"]
    window: Windows = Field(
        list(PAPER_WINDOWS), description="Axis: the window's shape, or your own as `FILE.py:NAME`."
    )
    tau: Times | None = Field(None, description="Axis: the window's length.")
    algorithm: Algorithms = Field(
        list(USUAL), description="Axis: the algorithm, or your own as `FILE.py:NAME`."
    )
    delta_t: Times | None = Field(None, description="Axis: the bin width, a multiple of dt.")
    method: Annotated[str, one_of(FILTERS)] | None = Field(
        None, description="The full filter. Absent: bayes for fine samples, else optimal."
    )

    @model_validator(mode="after")
    def _able(self) -> Self:
        for key, time in ("window", "tau"), ("algorithm", "delta_t"):
            own = [method for method in getattr(self, key) if not isinstance(method, str)]
            if own and not getattr(self, time):
                raise InputError(f"{key} {own[0]} is scored at each {time}, and none is given.")
        if self.fit and self.fit.needs_initial and self.record and not self.options().prepared:
            raise InputError(
                "the setup was fitted with a first state for each shot. Name them with prepared."
            )
        if self.delta_t:
            self.keep_able_algorithms([self.stated_case().setup], self.delta_t)
        return self

    def stated_case(self) -> Case:
        """The setup before any sweep. A lone `eta` is part of it; several are scanned."""
        with located("setup"):
            eta = self.eta[0] if self.eta and len(self.eta) == 1 else None
            case = make_case(self.full_setup(), eta, {})
            if not case.setup.detectors:
                raise InputError("there is no detector to read. Add one.")
        return case

    def count_points(self) -> int:
        windows = self.count_values("window") * len(self.tau or [])
        return (
            self.count_cases() + windows + self.count_values("algorithm") * len(self.delta_t or [])
        )

    def tables(self) -> list[str]:
        return ["fidelity", "likelihood"]

    def figures(self) -> list[str]:
        return ["figure"]  # the likelihood's map is one of its panels

    def how_to_save_work(self) -> str:
        return "take fewer shots or points, or lower points_per_job"
