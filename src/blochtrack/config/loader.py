"""Reading a YAML file."""

from pathlib import Path
from typing import Any

import yaml

from blochtrack.errors import InputError, located
from blochtrack.records.decoding import read_text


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
