"""A setup file: the keys of a config's `setup`, its `reading`, and the verdict of its `fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

import yaml
from pydantic import Field, create_model, model_validator

from blochtrack.lab.findings import STATUSES, Finding, repeated, status_of
from blochtrack.lab.records.options import DEFAULTS, OPTIONS, Reading
from blochtrack.qubit.config.fields import Checked, Number, Section, Switch, Text, one_of, validate
from blochtrack.qubit.config.setups import SetupConfig
from blochtrack.qubit.config.uncertainty import Uncertainty
from blochtrack.qubit.model import Setup, setup_to_dict
from blochtrack.support import checks
from blochtrack.support.errors import located
from blochtrack.support.yaml_files import parse_yaml, read_yaml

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


class RemedyConfig(Section):
    free: list[Text] = []  # noqa: RUF012
    hold: list[Text] = []  # noqa: RUF012
    demodulate: Number | None = None
    scale_by: Text | None = None


class FindingConfig(Section):
    code: Text
    message: Text
    misfit: Switch = False
    remedy: RemedyConfig = RemedyConfig()


class VerdictConfig(Uncertainty):
    """What the fit that made a setup found."""

    status: Annotated[str, one_of(STATUSES)]
    findings: list[FindingConfig] = []  # noqa: RUF012
    needs_initial: Switch = False  # it had a first state for each shot, which the file cannot hold

    def repeated(self) -> list[Finding]:
        """The findings. Where the status is misfit and none is marked so, all are."""
        unmarked = self.status == "misfit" and not any(f.misfit for f in self.findings)
        return [
            Finding(
                f.code, f.message, f.misfit or unmarked, f.remedy.model_dump(exclude_unset=True)
            )
            for f in self.findings
        ]

    def warning(self) -> str:
        """What each answer of a study on this setup has to add."""
        messages = " ".join(finding.message for finding in repeated([], self.repeated()))
        return f"The setup's status is {self.status}. {messages}" if messages else ""


class SetupFile(NamedTuple):
    setup: SetupConfig
    reading: dict[str, Any]  # the options that it gives
    verdict: VerdictConfig | None


def _with_hidden_etas(verdict: VerdictConfig, setup: SetupConfig) -> VerdictConfig:
    """Releases before 2.0 kept no errors, and wrote the efficiency 1 for a record of jumps."""
    is_along_z = all(d.kind != "fluorescence" and not any(d.axis[:2]) for d in setup.detectors)
    if not is_along_z or any(setup.rabi[:2]) or setup.pulses:
        return verdict
    detectors = zip(setup.names(), setup.detectors, strict=True)
    names = [f"detectors.{name}.eta" for name, detector in detectors if detector.eta == 1]
    return verdict.model_copy(
        update={"values": dict.fromkeys(names, 1.0), "undetermined": dict.fromkeys(names, 0.5)}
    )


def parse_setup_file(given: Any) -> SetupFile:
    sections: dict[str, Any] = {"reading": None, "fit": None, "time_unit": None}
    for _ in range(2):  # the whole may stand under `setup`, as in a study
        if isinstance(given, dict):
            sections |= {key: given[key] for key in sections if key in given}
            given = {key: value for key, value in given.items() if key not in sections}
            given = given["setup"] if list(given) == ["setup"] else given
    reading, verdict, unit = sections.values()
    with located("reading"):
        options = (
            {} if checks.is_null(reading) else validate(ReadingConfig, reading).options().given()
        )
    if not checks.is_null(unit):  # it may stand at the top, as in a config
        options = {"time_unit": checks.text("time_unit", unit)} | options
    with located("fit"):
        verdict = None if checks.is_null(verdict) else validate(VerdictConfig, verdict)
    setup = validate(SetupConfig, given)
    if verdict and verdict.covariance is None and not verdict.values:
        verdict = _with_hidden_etas(verdict, setup)
    return SetupFile(setup, options, verdict)


def read_setup_file(path: Path | str) -> SetupFile:
    """Read a file, or text that starts with a brace as a file's content."""
    if str(path).lstrip().startswith("{"):
        with located("setup"):
            return parse_setup_file(parse_yaml(str(path)))
    given = read_yaml(Path(path).expanduser())
    with located(path):
        return parse_setup_file(given)


def setup_file_text(
    setup: Setup,
    initial: checks.Vector,
    reading: dict[str, Any],
    findings: Sequence[Finding],
    needs_initial: bool = False,
    uncertainty: Uncertainty | None = None,
) -> str:
    """The content of a fitted setup's file."""
    fields: dict[str, Any] = setup_to_dict(setup) | {"initial": initial}
    letters: dict[Any, str] = {axis: letter for letter, axis in checks.AXES.items()}
    fields["detectors"] = [
        d | {"axis": letters.get(d["axis"], d["axis"])} for d in fields["detectors"]
    ]
    listed = [{key: value for key, value in vars(f).items() if value} for f in findings]
    content = {key: value for key, value in fields.items() if value}
    content |= {"reading": reading, "fit": {"status": status_of(findings), "findings": listed}}
    if needs_initial:
        content["fit"]["needs_initial"] = True
    if uncertainty:
        content["fit"] |= uncertainty.model_dump(
            include=set(Uncertainty.model_fields), exclude_defaults=True
        )
    return yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
