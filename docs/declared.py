"""The manual's tables of keys and flags, from their declarations. `make schema` writes them.

A page asks for one with a line such as `<!-- keys: windows -->`. The table below it is replaced.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from blochtrack.commands.app import app
from blochtrack.lab.records.options import OPTIONS, PURPOSES
from blochtrack.sweep.config.study import SetupStudy
from blochtrack.sweep.config.top_level import Config
from blochtrack.sweep.registry import KINDS

PAGES = [Path(__file__).parents[1] / page for page in ("config/README.md", "docs/commands.md")]


def _table(head: str, rows: Iterable[tuple[str, ...]]) -> str:
    lines = [f"| {' | '.join(cell.replace('|', '&#124;') for cell in row)} |" for row in rows]
    return "\n".join([head, re.sub(r"[^|]+", "---", head), *lines, ""])


def _choices(field: dict[str, Any]) -> list[str]:
    return field.get("enum") or next(filter(None, map(_choices, field.get("anyOf", []))), [])


def _key(name: str, field: dict[str, Any], is_required: bool) -> tuple[str, ...]:
    default = field.get("default")
    default = default[0] if isinstance(default, list) and len(default) == 1 else default
    shown = json.dumps(default).replace('"', "").replace(".0,", ",").replace(".0]", "]")
    shown = "" if default in (None, []) or "{" in shown else f"`{shown.removesuffix('.0')}`"
    choices = ", ".join(f"`{choice}`" for choice in _choices(field))
    said, *absent = field["description"].split(" Absent: ")
    shown = absent[0].removesuffix(".") if absent else shown
    lead = "Built in are" if "FILE.py" in said else "One of"
    meaning = f"{said} {lead} {choices}." if choices else said
    return f"`{name}`", "required" if is_required else shown, meaning


def keys(section: str) -> str:
    """Of a kind of study, of all kinds, or of a model of the config."""
    schema, shared = Config.model_json_schema(), SetupStudy.model_fields.keys()
    model = schema["$defs"].get(KINDS[section].config.__name__ if section in KINDS else section)
    model = {"top": schema, "studies": schema["$defs"]["WindowsStudy"]}.get(section, model)
    fields = {k: field for k, field in model["properties"].items() if "description" in field}
    if section == "studies":
        fields = {key: field for key, field in fields.items() if key in shared}
    elif section in KINDS:
        reading = OPTIONS.keys() if "record" in fields else set()
        fields = {key: field for key, field in fields.items() if key not in shared | reading}
    rows = (_key(key, field, key in model.get("required", ())) for key, field in fields.items())
    return _table("| key | default | meaning |", rows)


def _flag(option: Any) -> tuple[str, ...]:
    """Its help ends in the default, in brackets."""
    names = " or ".join(f"`{name}`" for name in (*option.opts, *option.secondary_opts))
    found = re.search(r" \[([^]]*)\](?=\.$)", option.help)
    meaning = option.help.replace(found[0], "") if found else option.help
    return names, "required" if option.required else found[1] if found else "", meaning


def flags(section: str) -> str:
    """A command's own, or the reading options, in the groups of the help."""
    commands: Any = typer.main.get_command(app)
    is_reading, rows = section == "reading", []
    for title, options in commands.commands["inspect" if is_reading else section].groups().items():
        if (title in PURPOSES) == is_reading:
            rows += [(f"**{title}**", "", ""), *map(_flag, options)]
    return _table("| flag | default | meaning |", rows)


def filled(page: Path) -> str:
    def table(found: re.Match[str]) -> str:
        return f"{found[1]}\n\n{ {'keys': keys, 'flags': flags}[found[2]](found[3]) }"

    return re.sub(
        r"(<!-- (keys|flags): (\w+) -->)\n(?:\n(?:\|.*\n)+)?", table, page.read_text("utf-8")
    )


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page), "utf-8")
