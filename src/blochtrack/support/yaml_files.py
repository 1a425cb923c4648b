"""Reading YAML 1.2 so that nothing is reinterpreted.

A scalar becomes a number only if it prints back as it was typed. Any other stays text, which the
checks of numeric keys convert. So the name `007` is kept, `010` is ten and `1:5` is no number.
"""

import re
from itertools import count
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, YAMLError

from blochtrack.support.errors import InputError, located
from blochtrack.support.text_files import check_readable, read_text

MAX_BYTES = 4_000_000
MAX_DEPTH = 40
MAX_VALUES = 1_000_000  # with every alias written out
_TOO_DEEP = f"values are nested over {MAX_DEPTH} deep. Check the brackets and aliases."
_NUMBER = re.compile(r"-?\d{1,400}(\.\d+)?(e[-+]\d+)?", re.ASCII)


def _scalar(text: str) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if _NUMBER.fullmatch(text):
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        return number if repr(number) == text else text
    return text


def _fault(node: Node, message: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {message}")


def _construct(node: Node, counter: "count[int]", depth: int = 0) -> Any:
    """The library's constructor would retype text, and overlook a duplicate key beside a <<."""
    if depth > MAX_DEPTH:
        raise _fault(node, _TOO_DEEP)
    if next(counter) > MAX_VALUES:
        raise _fault(node, f"with its aliases, the file has over {MAX_VALUES} values. Use ranges.")
    if not re.fullmatch(r"tag:yaml.org,2002:\w+", str(node.tag)):
        raise _fault(node, f"the tag {node.tag} is not read. Write plain values.")
    if isinstance(node, ScalarNode):
        is_text = node.style or str(node.tag).endswith("str")
        return node.value if is_text else _scalar(node.value)
    if not isinstance(node, MappingNode):
        return [_construct(item, counter, depth + 1) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, ScalarNode):
            raise _fault(key, "a key must be one word. Check the brackets and colons.")
        if key.value in mapping:
            raise _fault(key, f"duplicate key '{key.value}'. Keep one.")
        mapping[key.value] = _construct(value, counter, depth + 1)
    bases = mapping.pop("<<", [])
    merged: dict[str, Any] = {}
    for base in reversed(bases) if isinstance(bases, list) else [bases]:
        if not isinstance(base, dict):
            raise _fault(node, "<< takes keys with values, as in <<: *a.")
        merged |= base
    return merged | mapping


def parse_yaml(content: str) -> Any:
    try:
        # Old editors end a file with these characters.
        nodes = list(YAML(typ="safe", pure=True).compose_all(content.rstrip("\x1a\0")))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        line = f"line {mark.line + 1}: " if mark else ""
        raise InputError(
            f"{line}not valid YAML ({problem}). Indent with spaces, and close every bracket."
        ) from None
    documents = [node for node in nodes if node.value != ""]
    if len(documents) > 1:
        raise _fault(documents[1], "a second document begins. Remove the --- above it.")
    return _construct(documents[0], count()) if documents else None


def read_yaml(path: Path) -> Any:
    with located(path):
        check_readable(path)
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(
                f"it has {size} bytes, past the limit of {MAX_BYTES} for YAML. Check that this is "
                "the right file, and write long axes as ranges."
            )
        return parse_yaml(read_text(path))
