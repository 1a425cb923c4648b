"""A whole config: the top level, and a study of any kind. The JSON schema comes from here."""

import json
import operator
import re
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from blochtrack.qubit.config.fields import PathText, Positive, Section, Text, at_least, validate
from blochtrack.qubit.config.setups import SetupConfig
from blochtrack.support.checks import choice, is_null
from blochtrack.support.errors import InputError, located, suggest
from blochtrack.support.user_code import Traits
from blochtrack.sweep.config.study import Study
from blochtrack.sweep.config.user_functions import UserCodeStudy
from blochtrack.sweep.registry import KINDS

STUDIES = {name: kind.config for name, kind in KINDS.items()}
_PARAMETERS = "An argument of your own function goes under 'parameters'."
_ESTIMATOR = "algorithm", "window", "estimator", "method"  # its key in each kind of study
if TYPE_CHECKING:
    AnyStudy = Study
else:
    AnyStudy = Annotated[reduce(operator.or_, STUDIES.values()), Field(discriminator="kind")]


class Config(Section):
    """A blochtrack run. All times are in one unit of your choice."""

    results: PathText = Field("results", description="The output folder.")
    seed: Annotated[int, at_least(0)] = Field(2010, description="Fixes every random number.")
    target_stderr: Positive = Field(
        2e-4, description="Each point runs until it has this error, and for at least one batch."
    )
    max_cpu_hours: Positive = Field(1000, description="A run estimated to need more is refused.")
    time_unit: Text | None = Field(None, description="Such as `µs`, for figures and answers.")
    studies: list[AnyStudy] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_names_differ(self) -> Self:
        seen: set[str] = set()
        for study in self.studies:
            if study.name.casefold() in seen:  # some file systems ignore case
                raise InputError(f"study '{study.name}': name is used twice. Rename one study.")
            seen.add(study.name.casefold())
        for kind in (kind for kind, model in STUDIES.items() if model.export):
            if len(names := [study.name for study in self.studies if study.kind == kind]) > 1:
                raise InputError(f"study '{names[1]}': kind {kind} is used twice. Keep one.")
        return self


def _check_place(key: Any, kind: str | None) -> None:
    """Say where a key belongs that is known elsewhere. Without `kind`, it is at the top."""
    if key in (STUDIES[kind] if kind else Config).model_fields:
        return
    kinds = [name for name, model in STUDIES.items() if key in model.model_fields]
    if key in Config.model_fields:
        raise InputError(f"'{key}' belongs at the top of the config, beside 'studies'. Move it.")
    if kinds and not kind:
        raise InputError(f"'{key}' belongs in a study, under 'studies'. Move it.")
    if key in SetupConfig.model_fields and not kinds:
        raise InputError(f"'{key}' belongs under a study's 'setup', or under its 'sweep'. Move it.")
    if kinds:
        estimator_keys = [name for name in _ESTIMATOR if name in STUDIES[str(kind)].model_fields]
        same = ""
        if estimator_keys and key in _ESTIMATOR:
            same = f"Here an estimator is named by '{estimator_keys[0]}'. "
        words = f"a {kind} study has no key '{key}'. {same}Remove it, or take a kind that has it: "
        words += f"{', '.join(kinds)}."
        if not same and "parameters" in STUDIES[str(kind)].model_fields:
            words += f" {_PARAMETERS}"
        raise InputError(words)


def parse_study(given: Any, number: int = 1) -> Study:
    named = isinstance(given, dict) and given.get("name") is not None
    with located(f"study '{given['name']}'" if named else f"study {number}"):
        if not isinstance(given, dict):
            raise InputError(f"expected keys such as 'name: ...' and 'kind: ...', not {given!r}.")
        if is_null(given.get("kind")):
            known = {key for model in STUDIES.values() for key in model.model_fields}
            for key in (key for key in given if key not in known):
                raise InputError(f"unknown key '{key}'. {suggest(key, sorted(known))}")
            raise InputError(f"the key 'kind' is missing. Choose from: {', '.join(STUDIES)}.")
        kind = choice(STUDIES)("kind", given["kind"])
        for key in given:
            _check_place(key, kind)
        try:
            study: Study = validate(STUDIES[kind], given | {"kind": kind})
        except InputError as error:
            is_axis = re.match("(sweep|assumed): unknown key .* Choose from", str(error))
            if is_axis and "parameters" in STUDIES[kind].model_fields:
                raise InputError(f"{error} {_PARAMETERS}") from None
            raise
        if study.name.lower() in (model.export for model in STUDIES.values()):
            raise InputError(
                f"name {study.name!r} cannot be a folder inside the results, where a file has "
                "that name. Choose another."
            )
        return study


def restore_study(description: dict[str, Any]) -> Study:
    """Make a planned study again from its description, without running any of its functions."""
    study = parse_study(description["study"])
    if isinstance(study, UserCodeStudy):
        takes = {f.code.source: description["code"][f.label]["takes"] for f in study.functions()}
        return study.with_traits({code: Traits(tuple(names)) for code, names in takes.items()})
    return study


def parse_config(given: Any) -> Config:
    for key in given if isinstance(given, dict) else ():
        _check_place(key, None)
    if isinstance(given, dict) and isinstance(studies := given.get("studies"), list):
        if not studies:
            raise InputError("studies is empty. List at least one study.")
        given = given | {"studies": [parse_study(s, i) for i, s in enumerate(studies, 1)]}
    return validate(Config, given)


def json_schema() -> str:
    return json.dumps(Config.model_json_schema(), indent=1, ensure_ascii=False) + "\n"
