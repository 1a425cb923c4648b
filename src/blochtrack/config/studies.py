"""The keys of a config, with their defaults. The JSON schema is generated from these models."""

import math
import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from blochtrack.config.fields import (
    MAX_POINTS,
    BlochVector,
    Checked,
    Count,
    Efficiencies,
    Positive,
    Section,
    Times,
    at_least,
    names,
    one_of,
    text,
)
from blochtrack.config.reading import ReadingConfig
from blochtrack.config.setups import Case, SetupConfig, check_sweep, make_cases
from blochtrack.errors import InputError
from blochtrack.estimators import ALGORITHMS, METHODS, WINDOWS

MAX_CASES = 5000


def _study_name(key: str, value: Any) -> str:
    # The name is a folder and a wildcard, and schedulers put wildcards into their commands.
    name = text(key, value)
    if not re.fullmatch(r"\w([\w .+-]{0,98}[\w+-])?", name) or name.lower() == "claims.csv":
        raise InputError(
            f"{key} {name!r} cannot be a folder inside the results. Use up to 100 letters, "
            "digits, spaces and _ . + -, with a letter or digit first and no dot last."
        )
    return name


def _folder(key: str, value: Any) -> str:
    folder = text(key, value)
    if re.search(r"[{}\x00-\x1f]", folder):
        raise InputError(f"{key} {folder!r} has braces or control characters. Choose another path.")
    return folder


Path = Annotated[str, Checked(_folder, {"type": "string"})]
Windows = Annotated[list[str], names(WINDOWS)]
Algorithms = Annotated[list[str], names(ALGORITHMS)]
FILTERS = [name for name, method in METHODS.items() if method.is_filter]


class Study(Section):
    name: Annotated[str, Checked(_study_name, {"type": "string"})] = Field(
        description="The study's folder in the results."
    )
    kind: str
    target_stderr: Positive | None = Field(None, description="Overrides the config's.")

    def count_points(self) -> int:
        return 0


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


class PurificationStudy(SimulatedStudy):
    """The purity against time, and its distribution."""

    kind: Literal["purification"]
    t_max: Positive = Field(description="The last time.")
    t_points: Annotated[int, at_least(2)] = Field(
        121, le=2001, description="Times from 0 to t_max."
    )

    def count_points(self) -> int:
        return self.count_cases() * self.t_points


class WindowsStudy(SimulatedStudy):
    """The fidelity of running windows against their length."""

    own_axes = "window", "tau"
    kind: Literal["windows"]
    window: Windows = Field(list(WINDOWS), description="Axis: the window's shape.")
    tau: Times = Field(description="Axis: the window's length.")


class BinnedStudy(SimulatedStudy):
    """The fidelity of algorithms on binned signals against the bin width."""

    own_axes = "algorithm", "delta_t"
    kind: Literal["binned"]
    algorithm: Algorithms = Field(list(ALGORITHMS), description="Axis: the algorithm.")
    delta_t: Times = Field(description="Axis: the bin width.")


class ClaimsStudy(Study):
    """Checks every claim of the paper, and writes claims.csv."""

    kind: Literal["claims"]


class SimulatedRecord(Section):
    t_max: Positive = Field(description="The length of a shot.")
    dt: Positive = Field(description="The sample width.")
    shots: Count = Field(description="The number of shots.")


class RecordStudy(SetupStudy, ReadingConfig):
    """Scores estimators on a record against the full filter, and scans its likelihood."""

    kind: Literal["record"]
    record: Path | None = Field(None, description="The file.")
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


AnyStudy = PurificationStudy | WindowsStudy | BinnedStudy | RecordStudy | ClaimsStudy


class Config(Section):
    """A blochtrack run. All times are in one unit of your choice."""

    results: Path = Field("results", description="The output folder.")
    seed: Annotated[int, at_least(0)] = Field(2010, description="Fixes every random number.")
    target_stderr: Positive = Field(2e-4, description="Each point runs until it has this error.")
    max_cpu_hours: Positive = Field(1000, description="A run estimated to need more is refused.")
    studies: list[Annotated[AnyStudy, Field(discriminator="kind")]] = Field(min_length=1)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        seen: set[str] = set()
        for study in self.studies:
            if study.name.casefold() in seen:  # some file systems ignore case
                raise InputError(f"study '{study.name}': name is used twice. Rename one study.")
            seen.add(study.name.casefold())
        if len(claims := [s.name for s in self.studies if s.kind == "claims"]) > 1:
            raise InputError(f"study '{claims[1]}': kind claims is used twice. Keep one.")
        return self
