"""What the config of every kind of study has, and what the workflow asks of it."""

import math
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from blochtrack.checks import text
from blochtrack.config.fields import (
    MAX_POINTS,
    BlochVector,
    Checked,
    Count,
    Efficiencies,
    Positive,
    Section,
    names,
)
from blochtrack.config.setups import Case, SetupConfig, check_sweep, make_cases
from blochtrack.errors import InputError
from blochtrack.estimators import ALGORITHMS, WINDOWS

MAX_CASES = 5000


def _study_name(key: str, value: Any) -> str:
    # The name is a folder and a wildcard, and schedulers put wildcards into their commands.
    name = text(key, value)
    if not re.fullmatch(r"\w([\w .+-]{0,98}[\w+-])?", name):
        raise InputError(
            f"{key} {name!r} cannot be a folder inside the results. Use up to 100 letters, "
            "digits, spaces and _ . + -, with a letter or digit first and no dot last."
        )
    return name


Windows = Annotated[list[str], names(WINDOWS)]
Algorithms = Annotated[list[str], names(ALGORITHMS)]


class Study(Section):
    export: ClassVar[str | None] = None  # a file that it writes beside the studies' folders

    name: Annotated[str, Checked(_study_name, {"type": "string"})] = Field(
        description="The study's folder in the results."
    )
    kind: str
    target_stderr: Positive | None = Field(None, description="Overrides the config's.")

    def count_points(self) -> int:
        return 0

    def count_rows(self) -> int:
        """Of its largest table."""
        return self.count_points()

    def how_to_save_work(self) -> str:
        return (
            f"raise target_stderr from {self.target_stderr:g} (half the error costs about six "
            "times the work)"
        )

    def how_to_split(self, factor: float) -> str:
        """What makes its jobs shorter by that factor."""
        return f"If so, {self.how_to_save_work()}."

    def tables(self) -> list[str]:
        """The stems of its Parquet files."""
        raise NotImplementedError

    def figures(self) -> list[str]:
        """The stems of its figures, each a key of `FIGURES` in the kind's `figures`."""
        return ["figure"]

    def steps(self) -> list[str]:
        """What follows its jobs. The rule of each step touches `logs/STEP.done`."""
        return ["merge", "plot"]

    def files(self) -> list[str]:
        """All that it writes for the user, relative to its folder."""
        tables = [f"{stem}.parquet" for stem in self.tables()]
        figures = [f"{stem}.{ending}" for stem in self.figures() for ending in ("png", "pdf")]
        return [*tables, "summary.csv", *figures, *([f"../{self.export}"] if self.export else [])]


class SetupStudy(Study):
    own_axes: ClassVar[tuple[str, ...]] = ()

    eta: Efficiencies | None = Field(None, description="Axis: sets every detector's efficiency.")
    setup: SetupConfig = Field(SetupConfig.model_validate({}), description="Absent: the paper's.")
    sweep: dict[str, Any] = Field({}, description="Further axes, each a field of the setup.")
    initial: BlochVector | None = Field(None, description="The same as the setup's `initial`.")
    points_per_job: Count | None = Field(None, description="Absent: blocks of similar work.")

    @field_validator("sweep", mode="before")
    @classmethod
    def _sweep(cls, sweep: Any, info: ValidationInfo) -> Any:
        return check_sweep(sweep, info.data["setup"]) if "setup" in info.data else {}

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if self.initial and self.setup.initial:
            raise InputError("initial is given for both the study and its setup. Keep one.")
        for what, size, limit in (
            ("setups", self.count_cases(), MAX_CASES),
            ("points", self.count_points(), MAX_POINTS),
        ):
            if size > limit:
                raise InputError(
                    f"the axes multiply to {size} {what}, past the limit of {limit}. "
                    "Use fewer values, or split the sweep over several runs."
                )
        return self

    def count_cases(self) -> int:
        return len(self.eta or [None]) * math.prod(map(len, self.sweep.values()))

    def count_points(self) -> int:
        return self.count_cases() * math.prod(len(getattr(self, axis)) for axis in self.own_axes)

    def full_setup(self) -> SetupConfig:
        return self.setup.model_copy(update={"initial": self.initial or self.setup.initial})

    def cases(self) -> list[Case]:
        return make_cases(self.full_setup(), self.eta, self.sweep)


class SimulatedStudy(SetupStudy):
    dt: Positive | None = Field(None, description="The step. Absent: chosen for the target.")
    shards: Count = Field(1, description="The number of jobs that share each point.")

    def how_to_split(self, factor: float) -> str:
        shards = math.ceil(self.shards * factor * 1.2)
        return f"Set shards to {shards} or more, or raise target_stderr."
