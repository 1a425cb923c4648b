"""Reading and validating a config. Every mistake becomes one InputError that names its place."""

import json
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from blochtrack.config.fields import choice
from blochtrack.config.studies import AnyStudy, Config
from blochtrack.decoding import read_text
from blochtrack.errors import InputError, located, suggest

Model = TypeVar("Model", bound=BaseModel)
STUDIES = {get_args(m.model_fields["kind"].annotation)[0]: m for m in get_args(AnyStudy)}


def validate(model: type[Model], given: Any) -> Model:
    try:
        return model.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    path = [f"entry {part + 1}" if isinstance(part, int) else part for part in error["loc"]]
    if error["type"] == "missing":
        message = f"the key '{path.pop()}' is missing. Add it."
    elif error["type"] == "value_error":
        message = str(error["ctx"]["error"])
        if path and message.startswith(path[-1]):
            path.pop()
    elif error["type"] == "list_type":
        message = f"expected a list, each entry starting with '- ', not {error['input']!r}."
    else:
        message = f"{error['msg']}, not {error['input']!r}."
    raise InputError(": ".join([*path, message]))


def parse_study(given: Any, number: int = 1) -> AnyStudy:
    named = isinstance(given, dict) and given.get("name") is not None
    with located(f"study '{given['name']}'" if named else f"study {number}"):
        if not isinstance(given, dict):
            raise InputError(f"expected keys such as 'name: ...' and 'kind: ...', not {given!r}.")
        if "kind" not in given:
            known = {key for model in STUDIES.values() for key in model.model_fields}
            for key in (key for key in given if key not in known):
                raise InputError(f"unknown key '{key}'. {suggest(key, sorted(known))}")
            raise InputError(f"the key 'kind' is missing. Choose from: {', '.join(STUDIES)}.")
        kind = choice(STUDIES)("kind", given["kind"])
        study: AnyStudy = validate(STUDIES[kind], given | {"kind": kind})
        return study


def parse_config(given: Any) -> Config:
    if isinstance(given, dict) and isinstance(studies := given.get("studies"), list):
        if not studies:
            raise InputError("studies is empty. List at least one study.")
        given = given | {"studies": [parse_study(s, i) for i, s in enumerate(studies, 1)]}
    return validate(Config, given)


def _refuse_duplicates(node: yaml.Node, place: str, seen_nodes: set[int]) -> None:
    if id(node) in seen_nodes or isinstance(node, yaml.ScalarNode):
        return
    seen_nodes.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        plain = {str(key.value): value.value for key, value in node.value}
        if "kind" in plain and "name" in plain:
            place = f"study '{plain['name']}': "
        lines: dict[str, int] = {}
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if str(key.value) in lines:
                raise InputError(
                    f"{place}duplicate key '{key.value}' on lines {lines[str(key.value)]} and "
                    f"{line}. Keep one of them."
                )
            lines[str(key.value)] = line
        children = [value for _, value in node.value]
    for child in children:
        _refuse_duplicates(child, place, seen_nodes)


def read_yaml(path: Path) -> Any:
    """Like `yaml.safe_load`, but a duplicate key does not win silently."""
    with located(path):
        content = read_text(path)
        try:
            if content.lstrip().startswith("{"):  # JSON may be indented with tabs, YAML may not
                content = content.replace("\t", " ")
            if root := yaml.compose(content, yaml.SafeLoader):
                _refuse_duplicates(root, "", set())
            return yaml.safe_load(content)
        except (yaml.YAMLError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
            line = f"line {mark.line + 1}: " if mark else ""
            raise InputError(
                f"{line}not valid YAML ({problem}). Indent with spaces, and close every bracket."
            ) from None


def json_schema() -> str:
    return json.dumps(Config.model_json_schema(), indent=1, ensure_ascii=False) + "\n"
