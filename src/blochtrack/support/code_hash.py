"""A hash of the code that a step runs, since Snakemake does not notice edits to a package.

The hash is read from the files, and a process runs what they held when it imported them. So this
module is imported with the package, and notes the files' dates then.
"""

import hashlib
import json
import os
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# Parsing the modules in full would double the time that it takes to read the Snakefile.
_FROM = re.compile(r"^ *from (blochtrack[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^ *import (blochtrack\.[\w.]+)", re.MULTILINE)


def digest(*parts: object, length: int = 12) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:length]


def _size_and_date(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _find_modules() -> dict[str, Path]:
    paths = {}
    for folder, subfolders, files in os.walk(_ROOT / "blochtrack"):
        subfolders[:] = [name for name in subfolders if name not in ("__pycache__", "template")]
        package = ".".join(Path(folder).relative_to(_ROOT).parts)
        for file in (file for file in files if file.endswith(".py")):
            paths[f"{package}.{file[:-3]}".removesuffix(".__init__")] = Path(folder, file)
    return paths


MODULES = _find_modules()
_AT_IMPORT = {module: _size_and_date(path) for module, path in MODULES.items()}


@cache
def _source(module: str) -> str:
    return MODULES[module].read_text("utf-8") if module in MODULES else ""


def _direct_imports(module: str) -> list[str]:
    """What a module imports, absolutely or relatively. Names that are no modules do no harm."""
    is_package = _ROOT.joinpath(*module.split(".")).is_dir()
    package = module if is_package else module.rpartition(".")[0]
    found = _IMPORT.findall(_source(module))
    for written, names in _FROM.findall(_source(module)):
        parent = resolve_name(written, package)
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return found


@cache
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


def is_edited(*modules: str) -> bool:
    """Whether their hash may not be that of the code which this process runs."""
    return any(_size_and_date(MODULES[name]) != _AT_IMPORT[name] for name in imported(*modules))
