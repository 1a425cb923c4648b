"""Running a user's file as Python would run a script, and apart from every other one.

While its code runs, `sys.modules` and `sys.path` are those of that file alone. So two folders may
each have a `helper.py`, and an edit takes effect in a notebook that has imported the earlier code.
"""

import importlib
import os
import shutil
import sys
import sysconfig
import uuid
import weakref
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from blochtrack.support.errors import InputError, suggest
from blochtrack.support.user_code.watching import (
    NUMBA_CACHES,
    Dependencies,
    is_installed,
    note_source,
)

USUAL_NUMBA_CACHE = "BLOCHTRACK_NUMBA_CACHE_DIR"  # holds NUMBA_CACHE_DIR while a script runs
_SHARED = {"__main__", "__mp_main__"}  # the modules that are known to be no script's own


class _SourceLoader(SourceFileLoader):
    """It ignores bytecode, which Python trusts as long as the size and the second are the same."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _SourceFinder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = None if name in sys.stdlib_module_names else PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader) and not is_installed(spec.origin):
            spec.loader = _SourceLoader(name, spec.loader.path)
            return spec
        return None


def _take_out_users_modules() -> dict[str, ModuleType]:
    """Remove the packages that are not installed from `sys.modules`, and give their modules.

    One with a compiled extension stays, since Python cannot import that a second time.
    """
    packages: dict[str, list[str]] = {}
    for name in sys.modules.copy().keys() - _SHARED:
        packages.setdefault(name.partition(".")[0], []).append(name)
    taken: dict[str, ModuleType] = {}
    for package, names in packages.items():
        specs = [getattr(sys.modules.get(name), "__spec__", None) for name in (package, *names)]
        top = None if package in _SHARED else specs[0]
        places = [top.origin] if top and top.has_location else []
        places += [f"{folder}/_" for folder in (top and top.submodule_search_locations) or ()]
        if all(map(is_installed, places)) or any(
            isinstance(spec and spec.loader, ExtensionFileLoader) for spec in specs
        ):
            _SHARED.update(names)
        else:
            taken |= {name: sys.modules.pop(name) for name in names}
    return taken


@contextmanager
def _environment(**variables: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _set_numba_cache(folder: str) -> None:
    if config := getattr(sys.modules.get("numba"), "config", None):
        config.CACHE_DIR = folder


class Script:
    def __init__(self, file: Path) -> None:
        self.file = file.expanduser().absolute()
        if not self.file.is_file():
            near = suggest(file.name, sorted(path.name for path in self.file.parent.glob("*.py")))
            raise InputError(
                f"there is no file {file}. A path counts from the folder in which the run starts. "
                f"{near}".strip()
            )
        root, names = self.file.parent, [self.file.stem]
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root, names = root.parent, [root.name, *names]
        self._name = ".".join(names).removesuffix(".__init__")
        # The standard library comes first, or a file such as statistics.py would break others.
        standard = sysconfig.get_path("stdlib")
        first = [entry for entry in sys.path if entry in (standard, f"{standard}/lib-dynload")]
        folders = self.file.parent, self.file.resolve().parent, root
        self._path = list(dict.fromkeys([*first, *map(str, folders), *sys.path]))
        self._modules: dict[str, ModuleType] = {}
        # numba's cache misses an edit of another file, and of data that was compiled in.
        self._numba_cache = NUMBA_CACHES + uuid.uuid4().hex
        weakref.finalize(self, shutil.rmtree, self._numba_cache, ignore_errors=True)
        self.dependencies = Dependencies()
        self._folder = Path.cwd()  # in which it works, and which it may change
        self.is_running = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let the block import as this file does, and watch what it reads."""
        others, other_path = _take_out_users_modules(), sys.path[:]
        usual_cache = os.environ.get("NUMBA_CACHE_DIR", "")
        sys.modules.update(self._modules)
        sys.path[:] = self._path
        sys.meta_path.insert(0, _SourceFinder)
        variables = {  # worker processes inherit these
            USUAL_NUMBA_CACHE: os.environ.get(USUAL_NUMBA_CACHE, usual_cache),
            "NUMBA_CACHE_DIR": self._numba_cache,
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        try:
            with chdir(self._folder), _environment(**variables), self.dependencies.watching():
                _set_numba_cache(self._numba_cache)
                self.is_running = True
                yield
                self._folder = Path.cwd()
        finally:
            self.is_running = False
            _set_numba_cache(usual_cache)
            sys.meta_path.remove(_SourceFinder)
            self._modules = _take_out_users_modules()
            self._path = sys.path[:]
            sys.path[:] = other_path
            sys.modules.update(others)

    def load(self) -> ModuleType:
        """Import the file, within `running`."""
        importlib.invalidate_caches()
        note_source(str(self.file))
        if loky := sys.modules.get("joblib.externals.loky"):
            loky.get_reusable_executor().shutdown()  # its idle workers hold the earlier code
        name, top = self._name, self._name.partition(".")[0]
        if top in sys.stdlib_module_names or top in sys.modules or "." in self.file.stem:
            name = f"_user_{self.file.stem.replace('.', '_')}"
        with self.dependencies.watching(is_traced=True):
            if "." in name or self.file.stem == "__init__":
                return importlib.import_module(name)
            spec = spec_from_file_location(name, loader=_SourceLoader(name, str(self.file)))
            assert spec and spec.loader
            module = sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
