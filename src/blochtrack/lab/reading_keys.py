"""The reading options as keys of a config."""

from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, create_model, model_validator

from blochtrack.lab.records.options import DEFAULTS, OPTIONS, Reading
from blochtrack.qubit.config.fields import Checked, Section

if TYPE_CHECKING:
    _Keys = Section
else:
    _Keys = create_model(
        "ReadingKeys",
        __base__=Section,
        **{
            name: (
                Annotated[object, Checked(option.check, option.schema, optional=True)],
                Field(DEFAULTS[name], description=option.help),
            )
            for name, option in OPTIONS.items()
        },
    )


class ReadingConfig(_Keys):
    """How to read a record."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.options()
        return self

    def options(self) -> Reading:
        return Reading(**{name: getattr(self, name) for name in OPTIONS})
