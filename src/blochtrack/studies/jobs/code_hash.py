"""A hash of the code that a step runs, since Snakemake does not notice edits to a package."""

import hashlib
import json
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_ROOT = Path(__file__).parents[3]
# Parsing the modules in full would double the time that it takes to read the Snakefile.
_FROM = re.compile(r"^ *from (blochtrack[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^ *import (blochtrack\.[\w.]+)", re.MULTILINE)


def digest(*parts: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:length]


@cache
def _source(module: str) -> str:
    path = _ROOT.joinpath(*module.split("."))
    for file in path.with_suffix(".py"), path / "__init__.py":
        if file.is_file():
            return file.read_text("utf-8")
    return ""


def _direct_imports(module: str) -> list[str]:
    """What a module imports, absolutely or relatively. Names that are no modules do no harm."""
    is_package = _ROOT.joinpath(*module.split(".")).is_dir()
    package = module if is_package else module.rpartition(".")[0]
    found = _IMPORT.findall(_source(module))
    for written, names in _FROM.findall(_source(module)):
        parent = resolve_name(written, package)
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return found


def imported(*modules: str) -> set[str]:
    """These modules and all of ours that they import, directly or not."""
    found, pending = set(), list(modules)
    while pending:
        # The root only gathers the API, which would bring in nearly everything.
        if (module := pending.pop()) not in found and module != "blochtrack" and _source(module):
            found.add(module)
            pending += _direct_imports(module)
    return found


@cache
def source_hash(*modules: str) -> str:
    return digest([_source(module) for module in sorted(imported(*modules))])
