"""Reading YAML so that nothing is reinterpreted.

A scalar becomes a number only if it prints back as it was typed. Any other stays text, which the
checks of numeric keys convert. So the name `007` is kept, `010` is ten and `1:5` is no number.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from blochtrack.errors import InputError, located
from blochtrack.records.decoding import check_readable, read_text

MAX_BYTES = 4_000_000
MAX_DEPTH = 40
MAX_VALUES = 1_000_000  # with every alias written out
_TOO_DEEP = f"values are nested over {MAX_DEPTH} deep. Check the brackets."
_NUMBER = re.compile(r"-?\d{1,400}(\.\d+)?(e[-+]\d+)?", re.ASCII)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def scalar(text: str) -> Any:
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if _NUMBER.fullmatch(text):
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        return number if repr(number) == text else text
    return text


class _Builder:
    """Builds values from the parser's events, and stops at the first limit."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events, self.count = events, 0
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # the value, its size and its height
        self.deepest = 0

    def _spend(self, event: Any, count: int, depth: int) -> None:
        self.count, self.deepest = self.count + count, max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise _fault(event, _TOO_DEEP)
        if self.count > MAX_VALUES:
            raise _fault(
                event, f"with its aliases, the file has over {MAX_VALUES} values. Use ranges."
            )

    def value(self, event: Any, depth: int = 0) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _fault(event, f"*{event.anchor} needs a complete &{event.anchor} above it.")
            value, size, height = self.anchors[str(event.anchor)]
            self._spend(event, size, depth + height)
            return value
        if event.tag and not re.fullmatch(r"!|tag:yaml.org,2002:\w+", event.tag):
            raise _fault(event, f"the tag {event.tag} is not read. Write plain values.")
        before, outer, self.deepest = self.count, self.deepest, depth
        self._spend(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            quoted = event.style or str(event.tag).endswith("str")
            value = event.value if quoted else scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self._inside()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before, self.deepest - depth
        self.deepest = max(self.deepest, outer)
        return value

    def _inside(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self._inside():
            key, line = self.value(event, depth), event.start_mark.line + 1
            if isinstance(key, list | dict):
                raise _fault(event, "a key must be one word. Check the brackets and colons.")
            if (key := getattr(event, "value", str(key))) in lines:
                study = f"study '{own['name']}': " if {"name", "kind"} <= own.keys() else ""
                raise InputError(
                    f"{study}duplicate key '{key}' on lines {lines[key]} and {line}. Keep one."
                )
            own[key], lines[key] = self.value(next(self.events), depth), line
        bases = own.pop("<<", [])
        merged: dict[str, Any] = {}
        for base in reversed(bases) if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise InputError(f"line {lines['<<']}: << takes keys with values, as in <<: *a.")
            merged |= base
        return merged | own


def _fault(event: Any, message: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {message}")


def parse_yaml(content: str) -> Any:
    content = content.rstrip("\x1a\0")  # old editors end a file with these
    if content.lstrip().startswith("{"):  # JSON may be indented with tabs, YAML may not
        content = content.replace("\t", " ")
    try:
        events = yaml.parse(content, _LOADER)
        documents = []
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                documents.append(_Builder(events).value(event))
                if len(documents := [d for d in documents if d is not None]) > 1:
                    raise _fault(event, "a second document begins. Remove the --- above it.")
        return documents[0] if documents else None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        line = f"line {mark.line + 1}: " if mark else ""
        if "nesting depth" in problem:  # the parser reads ahead, and has a limit of its own
            raise InputError(line + _TOO_DEEP) from None
        raise InputError(
            f"{line}not valid YAML ({problem}). Indent with spaces, and close every bracket."
        ) from None


def read_yaml(path: Path) -> Any:
    with located(path):
        check_readable(path)
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(
                f"it has {size} bytes, past the limit of {MAX_BYTES} for YAML. Check that this is "
                "the right file, and write long axes as ranges."
            )
        return parse_yaml(read_text(path))
