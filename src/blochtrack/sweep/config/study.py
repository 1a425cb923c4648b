"""What the config of every kind of study has, and what the workflow asks of it."""

import math
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from blochtrack.lab.setup_file import (
    ReadingConfig,
    VerdictConfig,
    parse_setup_file,
    read_setup_file,
)
from blochtrack.qubit.config.fields import (
    MAX_POINTS,
    BlochVector,
    Checked,
    Count,
    Delays,
    Efficiencies,
    Positive,
    Section,
    Text,
    check_keys,
)
from blochtrack.qubit.config.setups import Case, SetupConfig, make_case
from blochtrack.qubit.estimators import USUAL, refusal
from blochtrack.qubit.model import Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.support.checks import finite, is_null, text
from blochtrack.support.errors import InputError, located, suggest
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.config.fitted import FittedSetup
from blochtrack.sweep.config.grids import check_sweep, count_settings, grids_of, make_cases

MAX_CASES = 5000
LEAST_VALUES_FOR_MAP = 4  # on each of its axes
LONGEST_DELAY = 100  # of the setup's slowest time scale


def _study_name(key: str, value: Any) -> str:
    # The name is a folder and a wildcard, and schedulers put wildcards into their commands.
    name = text(key, value)
    if not re.fullmatch(r"\w([\w .+-]{0,98}[\w+-])?", name):
        raise InputError(
            f"{key} {name!r} cannot be a folder inside the results. Use up to 100 letters, "
            "digits, spaces and _ . + -, with a letter or digit first and no dot last."
        )
    return name


def _tolerance(key: str, value: Any) -> float:
    if not 1e-4 <= (fraction := finite(key, value)) < 1:
        raise InputError(f"{key} must be from 0.0001 to below 1, not {value!r}. Write 2 % as 0.02.")
    return fraction


_QUESTION = {"type": "object", "required": ["fidelity", "for"]}


def _question(key: str, given: Any) -> dict[str, Any]:
    with located(key):
        check_keys(given, _QUESTION["required"])
        if len(given) < 2:
            raise InputError("give both keys, as in {fidelity: 0.9, for: eta}.")
        if not -1 < (level := finite("fidelity", given["fidelity"])) < 1:
            raise InputError(f"fidelity must be below 1, not {level:g}. Write 90 % as 0.9.")
        return {"fidelity": level, "for": text("for", given["for"])}


def stated_setup(given: Any) -> Setup:
    """Make the setup of a setup file, from its path or its content."""
    file = read_setup_file(given) if isinstance(given, str) else parse_setup_file(given)
    return make_case(file.setup, None, {}).setup


def _or_a_path(schema: dict[str, Any]) -> None:
    schema["anyOf"] = [{"$ref": schema.pop("$ref")}, {"type": "string"}]


class Study(Section):
    export: ClassVar[str | None] = None  # a file that it writes beside the studies' folders
    subfolder: ClassVar[str | None] = None  # for files whose names only the merge knows

    name: Annotated[str, Checked(_study_name, {"type": "string"})] = Field(
        description="The study's folder: letters, digits, spaces and `_ . + -`."
    )
    kind: str
    target_stderr: Positive | None = Field(
        None, description="Overrides the top level's, for this study."
    )
    time_unit: Text | None = Field(None, description="Overrides the top level's, for this study.")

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

    def table_files(self) -> list[str]:
        """What its merge writes, relative to its folder."""
        tables = [f"{stem}.parquet" for stem in self.tables()]
        return [*tables, "summary.csv", *([f"../{self.export}"] if self.export else [])]

    def figure_files(self) -> list[str]:
        return [f"{stem}.{ending}" for stem in self.figures() for ending in ("png", "pdf")]

    def files(self) -> list[str]:
        return self.table_files() + self.figure_files()

    def functions(self) -> list[UserFunction]:
        """The user's own functions that it names."""
        return []


class SetupStudy(Study):
    point_axes: ClassVar[tuple[str, ...]] = ()  # the keys that multiply each case's points

    eta: Efficiencies | None = Field(None, description="Axis: sets every detector's efficiency.")
    setup: SetupConfig = Field(
        SetupConfig.model_validate({}),
        description="The qubit and its detectors, or a setup file. Absent: the paper's.",
        json_schema_extra=_or_a_path,
    )
    sweep: dict[str, Any] | list[dict[str, Any]] = Field(
        {}, description="Further axes, each a field of the setup, or a list of such grids."
    )
    initial: BlochVector | None = Field(None, description="A shorthand for the setup's `initial`.")
    fit: VerdictConfig | None = Field(
        None, description="A fitted setup brings its verdict and its errors along."
    )
    points_per_job: Count | None = Field(
        None, description="1 gives each point its own job. Absent: jobs of about 10 s."
    )

    @model_validator(mode="before")
    @classmethod
    def _read_setup_file(cls, given: Any) -> Any:
        """The study's own keys override the file's reading options."""
        setup = given.get("setup") if isinstance(given, dict) else None
        if isinstance(setup, str) and not is_null(setup):
            setup, reading, verdict = read_setup_file(setup)
        elif isinstance(setup, dict) and setup.keys() & {"reading", "fit"}:
            setup, reading, verdict = parse_setup_file(setup)
        else:
            return given
        reads = issubclass(cls, ReadingConfig) and "record" in given
        reading = {key: value for key, value in reading.items() if reads or key == "time_unit"}
        return reading | {"fit": verdict} | given | {"setup": setup}

    @field_validator("sweep", mode="before")
    @classmethod
    def _sweep(cls, sweep: Any, info: ValidationInfo) -> Any:
        return check_sweep(sweep, info.data["setup"]) if "setup" in info.data else {}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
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
        return len(self.eta or [None]) * count_settings(self.sweep)

    def count_values(self, axis: str) -> int:
        return len(getattr(self, axis))

    def count_points(self) -> int:
        return self.count_cases() * math.prod(map(self.count_values, self.point_axes))

    def numeric_axes(self) -> dict[str, list[Any]]:
        """List the values of each axis that may be a number, by its column."""
        keys = "eta", "latency", "response_time", "tau", "delta_t", "gain", "threshold", "max_rabi"
        axes = {key: getattr(self, key) for key in keys if key in type(self).model_fields}
        for grid in grids_of(self.sweep):
            axes |= {key: [*axes.get(key, ()), *values] for key, values in grid.items()}
        return axes

    def drawn_axes(self) -> dict[str, list[Any]]:
        """List the values of each axis that a figure may run along."""
        return self.numeric_axes()

    def figures(self) -> list[str]:
        """Where the main figure is a map, which shows no errors, the curves come beside it."""
        long_axes = [
            values
            for values in self.drawn_axes().values()
            if isinstance(values, list)
            and len(values) >= LEAST_VALUES_FOR_MAP
            and all(isinstance(x, int | float) and math.isfinite(x) for x in values)
        ]
        return ["figure", "curves"] if len(long_axes) >= 2 else ["figure"]

    def usual_algorithms(self) -> list[str]:
        """Only `bayes` knows noise and leakage, so it then takes the place of `optimal`."""
        if self.setup.noise or self.setup.leakage:
            return ["bayes", *(name for name in USUAL if name != "optimal")]
        return list(USUAL)

    def choose_default_algorithms(self, setups: list[Setup], widths: list[float]) -> None:
        """Where the user has named none, the usual algorithms that can serve the study run."""
        if "algorithm" not in self.model_fields_set:
            usual = self.usual_algorithms()
            suitable = [name for name in usual if not refusal(name, setups, widths)]
            vars(self)["algorithm"] = suitable or usual

    def full_setup(self) -> SetupConfig:
        return self.setup.model_copy(update={"initial": self.initial or self.setup.initial})

    def cases(self) -> list[Case]:
        cases = make_cases(self.full_setup(), self.eta, self.sweep)
        fitted = self.fitted_setup()
        return list(map(fitted.without_unknown_eta, cases)) if fitted else cases

    def fitted_setup(self) -> FittedSetup | None:
        """Give what the fit knows of the setup's errors, if the setup brings that along."""
        if not (self.fit and self.fit.values):
            return None
        return FittedSetup(
            self.full_setup(), self.fit, min(self.eta) if self.eta else None, self.sweep
        )

    def find_case(self, labels: dict[str, Any], setup: Setup) -> Case:
        """Find the case that a job was planned for. Labels may be NaN, so they compare as text."""
        return next(c for c in self.cases() if c.setup == setup and repr(c.labels) == repr(labels))


class SimulatedStudy(SetupStudy):
    propagates_fit: ClassVar[bool] = True  # whether further jobs add a fitted setup's errors

    dt: Positive | None = Field(None, description="The step. Absent: chosen for the target.")
    shards: Count = Field(1, description="The number of jobs that share each point.")

    def count_answers(self) -> int:
        """Of one case: there is one for each set of conditions."""
        return 1

    def how_to_split(self, factor: float) -> str:
        shards = math.ceil(self.shards * factor * 1.2)
        return f"Set shards to {shards} or more, or raise target_stderr."


class StationaryStudy(SimulatedStudy):
    """It scores estimators once the start is forgotten."""

    latency: Delays = Field([0.0], description="Axis: how late the estimate comes.")
    response_time: Delays = Field(
        [0.0], description="Axis: the time constant of a low-pass on the signal."
    )
    refine: Annotated[float, Checked(_tolerance, {"type": ["number", "string"]})] | None = Field(
        None, description="Add points until each interval is within ± this fraction, as in 0.02."
    )
    solve: Annotated[dict[str, Any], Checked(_question, _QUESTION)] | None = Field(
        None, description="Find where an axis reaches an F, as in `{fidelity: 0.9, for: eta}`."
    )

    @model_validator(mode="after")
    def _check_stationary(self) -> Self:
        if self.setup.pulses:
            raise InputError(
                f"kind {self.kind} scores a stationary state, which a setup with pulses does not "
                "have. Remove them, or use a record study with `simulate`."
            )
        if max(self.latency) and any(d.cavity for d in self.setup.detectors):
            raise InputError(
                "latency needs the mean evolution of the qubit alone, which a cavity does not "
                "allow. Remove one of them."
            )
        if any(
            leakage.rate and not leakage.time
            for case in self.cases()
            if (leakage := case.setup.leakage)
        ):
            raise InputError(
                f"kind {self.kind} scores a stationary state, and a qubit that never returns from "
                "leakage ends there for good. Give leakage a time, or use a statistic study."
            )
        for key in "latency", "response_time":
            time = max(getattr(self, key))
            rate = max(rates(case.setup).slowest for case in self.cases()) if time else 0
            if time * rate > LONGEST_DELAY:
                raise InputError(
                    f"{key} = {time:g} is over {LONGEST_DELAY} times the {1 / rate:.3g} in which "
                    "the qubit forgets its state. Check that all times are in one unit."
                )
        return self

    @model_validator(mode="after")
    def _check_solve(self) -> Self:
        if not self.solve:
            return self
        name = self.solve["for"]
        axes = self.numeric_axes()
        if name not in axes:
            raise InputError(f"solve: '{name}' is no numeric axis here. {suggest(name, axes)}")
        values = axes[name] or []
        if len(set(values)) < 2 or not all(
            isinstance(x, float) and math.isfinite(x) for x in values
        ):
            raise InputError(
                f"solve: {name} needs a range to search. Give it two or more finite numbers, as in "
                "[0.1, 1.0]."
            )
        return self

    def count_answers(self) -> int:
        return len(self.delays())

    def count_refined(self) -> int:
        """Count the planned points on one of the curves that `refine` adds to."""
        raise NotImplementedError

    def table_files(self) -> list[str]:
        return super().table_files() + (["solution.csv"] if self.solve else [])

    def delays(self) -> list[tuple[float, float]]:
        """Each latency and response time."""
        return [(latency, response) for response in self.response_time for latency in self.latency]
