"""The keys of a `readout` study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import Text
from blochtrack.support.errors import InputError
from blochtrack.sweep.kinds.record.source import LabelledStudy

_FEWEST_SHOTS = 10


class ReadoutStudy(LabelledStudy):
    """The weights and the error of each file's readout, or of a simulated one for each setup."""

    kind: Literal["readout"]
    ground: Text | None = Field(None, description="The ground state's channel, such as I_g+Q_g.")
    excited: Text | None = Field(None, description="The excited state's channel.")

    second_excited: Text | None = Field(None, description="A third state's channel.")

    @model_validator(mode="after")
    def _labelled(self) -> Self:
        if self.simulate:
            return self._simulated(self.simulate.shots)
        if self.count_cases() > 1:
            raise InputError("eta and sweep vary a simulated setup. Remove them, or use simulate.")
        if [self.ground is None, self.excited is None] != [bool(self.options().prepared)] * 2:
            raise InputError(
                "say which shots are which: give either prepared, the name of their labels, or "
                "both ground and excited."
            )
        return self

    def _simulated(self, shots: int) -> Self:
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

    def count_points(self) -> int:
        return self.count_cases() if self.simulate else 0

    def count_rows(self) -> int:
        each = self.simulate.samples / self.simulate.shots if self.simulate else 0
        return self.count_points() * max(int(each), 100)

    def tables(self) -> list[str]:
        return ["readout", "weights"]

    def how_to_save_work(self) -> str:
        return "take fewer shots"
