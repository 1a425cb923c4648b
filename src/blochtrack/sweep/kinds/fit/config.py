"""The keys of a `fit` study."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Checked, Switch
from blochtrack.support import checks
from blochtrack.support.errors import InputError
from blochtrack.sweep.kinds.record.source import LabelledStudy


def _names(key: str, value: Any) -> list[str]:
    items = (
        value.split(",")
        if isinstance(value, str)
        else value
        if isinstance(value, list)
        else [value]
    )
    return [checks.text(key, item) for item in items]


class FitStudy(LabelledStudy):
    """Fits each file, or a simulated record of each setup."""

    subfolder = "setups"
    kind: Literal["fit"]
    free: Annotated[list[str], Checked(_names, {"type": ["array", "string"]})] = Field(
        [], description="Further parameters to fit, by the names of a sweep."
    )
    hold: Annotated[list[str], Checked(_names, {"type": ["array", "string"]})] = Field(
        [], description="Parameters that keep their value."
    )
    calibrate: Switch = Field(
        True, description="Fit the calibration, tau_meas and what the record asks for."
    )

    @model_validator(mode="after")
    def _one_guess(self) -> Self:
        if self.record and self.count_cases() > 1:
            raise InputError(
                "eta and sweep vary a simulated setup. To fit a parameter to files, name it under "
                "free."
            )
        return self

    def count_points(self) -> int:
        return self.count_cases() if self.simulate else 0

    def tables(self) -> list[str]:
        return ["fit"]

    def how_to_save_work(self) -> str:
        return "take fewer shots or free fewer parameters"
