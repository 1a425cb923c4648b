"""The config's `setup`, and the case that it gives at one point of a sweep."""

import math
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from blochtrack.qubit.config import fields
from blochtrack.qubit.config.fields import (
    Axis,
    BlochVector,
    Efficiency,
    Fraction,
    Lifetime,
    Number,
    Positive,
    Section,
    Text,
    Vector,
)
from blochtrack.qubit.model import AXES, AnyDetector, Cavity, Detector, Fluorescence, Pulse, Setup
from blochtrack.qubit.model.detectors import KINDS
from blochtrack.qubit.model.noise import NOISE_KINDS, check_noisy_name, check_share, noisy_names
from blochtrack.qubit.model.pulses import check_shape
from blochtrack.qubit.parameters import Parameter, Parameters, Part, noise_rows, update_fields
from blochtrack.support import checks, wording
from blochtrack.support.errors import InputError, located

_DIRECT = "tau_meas", "dephasing", "eta", "phase_backaction"
_STRENGTHS = "tau_meas", "dephasing"  # either says how strong a detector is
_RESPONSE = "delta_u", "spectral_density", "k", "gamma"


class CavityConfig(Section):
    linewidth: Positive = Field(description="κ, the angular rate at which it loses energy.")
    chi: Number = Field(0, description="The dispersive shift.")
    start: Number = Field(0, description="When the tone comes on.")


class DetectorConfig(Section):
    """Give tau_meas, eta, phase_backaction; or the paper's delta_u, spectral_density, k, gamma."""

    kind: Annotated[str, fields.one_of(KINDS)] | None = Field(
        None, description="The kind of detector. Absent: `dispersive`."
    )
    axis: Axis = Field(description="x, y, z, -x, ... or three numbers.")
    name: Text | None = Field(None, description="Its column in a record and its name in a sweep.")
    tau_meas: Positive | None = Field(
        None, description="The time in which the signal-to-noise ratio reaches 1. Absent: 1."
    )
    dephasing: Positive | None = Field(
        None, description="The rate Γ = 1/(2 eta tau_meas), in place of `tau_meas`."
    )
    eta: Efficiency | None = Field(
        None,
        description="The efficiency, at most 1/(1 + κ²). Absent: 1, shared by fluorescence.",
    )
    phase_backaction: Number | None = Field(
        None, description="The phase back-action κ = K S / Δu. Absent: 0."
    )
    delta_u: Positive | None = Field(None, description="The paper's response Δu.")
    spectral_density: Positive | None = Field(
        None, description="The paper's one-sided noise density S."
    )
    k: Number | None = Field(None, description="The paper's classical back-action K. Absent: 0.")
    gamma: Number | None = Field(
        None, description="The paper's unmonitored dephasing γ. Absent: 0."
    )
    cavity: CavityConfig | None = Field(
        None, description="A readout cavity. Absent: it is infinitely fast."
    )


class PulseConfig(Section):
    start: Number = Field(description="When it begins, after a shot's first tracked sample.")
    stop: Number = Field(description="The time at which it ends.")
    rabi: Vector = Field(description="What it adds to the drive.")
    shape: Annotated[tuple[float, ...], fields.Checked(check_shape, {"type": "array"})] = Field(
        (), description="A factor for each of its equal parts."
    )


_Size = Annotated[float, fields.Checked(checks.not_negative, {"type": ["number", "string"]})]


class NoiseConfig(Section):
    kind: Annotated[str, fields.one_of(NOISE_KINDS)] = Field(
        "gaussian", description="The kind of random process."
    )
    size: _Size | None = Field(
        None, description="The rms, a line's amplitude or a telegraph's height. Absent: swept."
    )
    time: Lifetime = Field(None, description="The correlation time. Absent: infinite.")
    frequency: Positive | None = Field(None, description="Of a line, in cycles.")
    share: Annotated[float, fields.Checked(check_share, {"type": ["number", "string"]})] | None = (
        Field(None, description="The fraction of the time that a telegraph is on. Absent: 0.5.")
    )
    levels: Annotated[int, fields.at_least(3)] | None = Field(
        None, description="The hidden levels of the filter `bayes`. Absent: chosen for the size."
    )


class LeakageConfig(Section):
    rate: _Size | None = Field(None, description="At which z = +1 leaks. Absent: swept.")
    time: Lifetime = Field(None, description="The mean stay in the third level. Absent: infinite.")
    signal: Number = Field(1, description="The u that the third level shows.")


def _or_one_term(schema: dict[str, Any]) -> None:
    terms = schema["additionalProperties"]
    schema["additionalProperties"] = {"anyOf": [terms["items"], terms]}


def _parse_term(place: str, given: Any) -> NoiseConfig:
    with located(place):
        if isinstance(given, int | float):
            raise InputError(f"a term has keys, as in {{size: {given!r}, time: 20}}. Write it so.")
        for key, value in given.items() if isinstance(given, dict) else ():
            if isinstance(value, list | dict):
                raise InputError(
                    f"{key} must be one value, not {value!r}. To vary it, list its values under "
                    f"'sweep', as noise.{place}.{key}."
                )
        return fields.validate(NoiseConfig, given)


def _names_of(detectors: list[DetectorConfig]) -> list[str]:
    return Setup([Detector(d.axis, name=d.name or "") for d in detectors]).names


class SetupConfig(Section):
    detectors: list[DetectorConfig] = Field(
        [DetectorConfig.model_validate({"axis": axis}) for axis in AXES],
        description="None to six detectors. Absent: the paper's ux, uy and uz.",
    )
    rabi: Vector = Field(
        (0, 0, 0), description="The angular frequency Ω of a drive: dr/dt = Ω × r."
    )
    t1: Lifetime = Field(None, description="The time of relaxation. Absent: infinite.")
    t_phi: Lifetime = Field(None, description="The time of pure dephasing. Absent: infinite.")
    excited_population: Fraction = Field(
        0, description="The probability of z = +1 that it relaxes to."
    )
    pulses: list[PulseConfig] = Field([], description="Further drives, each for a while.")
    noise: dict[str, list[NoiseConfig]] = Field(
        {},
        description="For each noisy name, a term or a list of terms. Absent: none.",
        json_schema_extra=_or_one_term,
    )
    leakage: LeakageConfig | None = Field(None, description="A third level. Absent: none.")
    initial: BlochVector | None = Field(
        None, description="The Bloch vector at t = 0. Absent: the centre."
    )

    @field_validator("noise", mode="before")
    @classmethod
    def _list_terms(cls, given: Any, info: ValidationInfo) -> Any:
        if not given or "detectors" not in info.data:
            return {}
        if not isinstance(given, dict):
            raise InputError(
                f"expected names with terms, as in rabi.z: {{size: 0.5, time: 20}}, not {given!r}."
            )
        detectors = _names_of(info.data["detectors"])
        for name in given:
            check_noisy_name(name, detectors)
        noise = {}
        for name in (name for name in noisy_names(detectors) if name in given):
            is_list = isinstance(given[name], list | tuple)
            noise[name] = [
                _parse_term(f"{name}.{number}" if is_list else name, term)
                for number, term in enumerate(given[name] if is_list else [given[name]])
            ]
        return noise

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        self.names()
        return self

    def names(self) -> list[str]:
        return _names_of(self.detectors)

    def parameters(self) -> Parameters:
        table = Parameters.of_sweep(
            tuple(self.names()),
            tuple(bool(d.cavity) for d in self.detectors),
            tuple(len(p.shape) for p in self.pulses),
        )
        if not (self.noise or self.leakage):
            return table
        kinds = {name: [term.kind for term in terms] for name, terms in self.noise.items()}
        rows = list(noise_rows(kinds, bool(self.leakage)))
        numbered = [  # a list of one term may be counted too
            replace(row, name=f"noise.{name}.0.{row.key}")
            for name in self.noise
            for row in rows
            if row.name == f"noise.{name}.{row.key}"
        ]
        return Parameters([*table, *rows, *numbered])


@dataclass(frozen=True)
class Case:
    """One combination of `eta` and the sweep's axes. `labels` become columns of the tables."""

    labels: dict[str, float | str]
    setup: Setup
    initial: checks.Vector
    changes: dict[str, Any] = field(default_factory=dict, compare=False)  # with the study's eta


def describe(labels: dict[str, Any], time_unit: str | None = None) -> str:
    shown = {
        key: f"{value:g}" if isinstance(value, int | float) else str(value)
        for key, value in labels.items()
        if value is not None and value == value  # not NaN
    }
    return ", ".join(f"{k} = {wording.with_unit(v, k, time_unit)}" for k, v in shown.items())


def label_of(key: str, value: Any) -> float | str:
    if key == "detectors":
        return " + ".join(value) or "no detector"
    if isinstance(value, tuple):
        return f"[{', '.join(f'{number:.8g}' for number in value)}]"
    return math.inf if value is None else float(value)


def _fields_at(given: Any, part: Part, index: int, values: dict[Parameter, Any]) -> dict[str, Any]:
    result = update_fields(dict(given), part, index, values)
    return {key: value for key, value in result.items() if value is not None}


def _detector_fields(
    config: DetectorConfig, k: int, values: dict[Parameter, Any]
) -> dict[str, Any]:
    """Give its fields at one point. A swept tau_meas or dephasing replaces the stated other."""
    if config.kind == Fluorescence.kind:
        values = {row: value for row, value in values.items() if not row.is_common}
    given = _fields_at(config, "detector", k, values)
    strengths = [row for row in values if row.key in _STRENGTHS and k in row.indices]
    if strengths:
        winner = min(strengths, key=lambda row: row.is_common)
        given = {key: v for key, v in given.items() if key == winner.key or key not in _STRENGTHS}
    return given


def _build_detector(given: dict[str, Any], eta: float | None) -> AnyDetector:
    if given.pop("kind", None) == Fluorescence.kind:
        for key in sorted(given.keys() - {"axis", "eta", "name"}):
            raise InputError(
                f"{key} is for a dispersive detector. Fluorescence has only eta, which with t1 "
                "gives its tau_meas. Remove it."
            )
        given = given | {"eta": eta} if eta else given
        return Fluorescence(**given)
    direct, response = (sorted(given.keys() & keys) for keys in (_DIRECT, _RESPONSE))
    if direct and response:
        raise InputError(
            f"{direct[0]} and {response[0]} belong to different descriptions. Give either "
            f"{', '.join(_DIRECT)} or {', '.join(_RESPONSE)}."
        )
    if response:
        if missing := {"delta_u", "spectral_density"} - given.keys():
            raise InputError(f"{response[0]} needs {min(missing)} beside it. Add it.")
        cavity = given.pop("cavity", None)
        given = vars(Detector.from_response(**given)) | {"cavity": cavity}
    given = given | {"eta": eta} if eta else given
    if "dephasing" in given:
        if "tau_meas" in given:
            raise InputError("tau_meas and dephasing set the same number. Keep one of them.")
        given["tau_meas"] = 1 / (2 * given.get("eta", 1) * given.pop("dephasing"))
    return Detector(**given)


def _noise_at(
    setup: SetupConfig, detectors: list[str], values: dict[Parameter, Any]
) -> dict[str, Any]:
    """Give the noise at one point. A detector that the sweep leaves out takes its own along."""
    numbers = count()
    noise = {
        name: [_fields_at(term, "noise", next(numbers), values) for term in terms]
        for name, terms in setup.noise.items()
    }
    return {
        name: terms[0] if len(terms) == 1 else terms
        for name, terms in noise.items()
        if name in noisy_names(detectors)
    }


def make_case(setup: SetupConfig, eta: float | None, changes: dict[str, Any]) -> Case:
    """The setup at one point of a sweep. `eta` is for each detector whose eta is not swept."""
    names = setup.names()
    detectors = []
    pulses = []
    table = setup.parameters()
    values = {table[key]: value for key, value in changes.items() if key != "detectors"}
    emitting = [d for d in setup.detectors if d.kind == Fluorescence.kind]
    for k, (name, config) in enumerate(zip(names, setup.detectors, strict=True)):
        if name in changes.get("detectors", names):
            is_eta_swept = any(row.key in ("eta", "gamma") and k in row.indices for row in values)
            with located(f"detector '{name}'"):
                given = _detector_fields(config, k, values) | {"name": name}
                if config.kind == Fluorescence.kind and not any(d.eta for d in emitting):
                    given.setdefault("eta", 1 / len(emitting))
                if config.cavity:
                    given["cavity"] = Cavity(**_fields_at(config.cavity, "cavity", k, values))
                detectors.append(_build_detector(given, None if is_eta_swept else eta))
    for number, pulse in enumerate(setup.pulses):
        with located(f"pulses.{number}"):
            pulses.append(Pulse(**_fields_at(pulse, "pulse", number, values)))
    given = _fields_at(dict(setup) | {"initial": setup.initial or (0, 0, 0)}, "qubit", 0, values)
    initial = given.pop("initial")
    given.update(detectors=detectors, pulses=pulses)
    given["noise"] = _noise_at(setup, [detector.name for detector in detectors], values)
    if setup.leakage:
        given["leakage"] = _fields_at(setup.leakage, "leakage", 0, values)
    built = Setup(**given)
    etas = {detector.eta for detector in detectors}
    labels: dict[str, float | str] = {"eta": eta or (etas.pop() if len(etas) == 1 else math.nan)}
    labels |= {key: label_of(key, value) for key, value in changes.items()}
    return Case(labels, built, checks.bloch_vector("initial", initial), changes | {"eta": eta})
