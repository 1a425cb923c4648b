"""Running a user's files from the text that was read, whatever the disk holds by now.

Their `import` statements find each other here first. So two folders may each have a `helper.py`,
and an edit takes effect in a notebook that has run the earlier code.
"""

import builtins
import hashlib
import sys
from contextlib import suppress
from importlib.util import resolve_name, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from blochtrack.files import replacing
from blochtrack.user_code.sources import SNAPSHOTS, Sources

_MARK = "__blochtrack__"  # of the modules that are made here


class Modules:
    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.made: dict[str, ModuleType] = {}
        self.files: dict[str, str] = {}  # the name to show, by the path that a traceback has

    def run(self) -> None:
        """Run the file that was named. Meanwhile pickle can find the modules beside it."""
        name = Path(self.sources.file).stem
        if name in sys.stdlib_module_names or not name.isidentifier():
            name = f"_own_{name.replace('.', '_')}"
        sys.path.append(self.sources.folder)
        try:
            self.first = self._run(name, self.sources.file)
        finally:
            sys.path.remove(self.sources.folder)

    def _path_of_code(self, file: str) -> Path:
        """Find a file with this very text, since tracebacks and numba's cache go by the file."""
        path, text = Path(self.sources.folder, file), self.sources.texts[file]
        with suppress(OSError, UnicodeError):
            if path.read_text("utf-8-sig") == text:
                return path
        copy = SNAPSHOTS.absolute() / hashlib.sha256(text.encode()).hexdigest()[:16] / path.name
        if not copy.exists():
            with replacing(copy) as temporary:
                temporary.write_text(text, "utf-8")
        return copy

    def _run(self, name: str, file: str) -> ModuleType:
        """Make a module from a file, or an empty package from a folder."""
        module, path = ModuleType(name), Path(self.sources.folder, file)
        own, is_package = vars(module), file.endswith("__init__.py") or not file.endswith(".py")
        own["__package__"] = name if is_package else name.rpartition(".")[0]
        own["__builtins__"] = vars(builtins) | {"__import__": self._import}
        own["__spec__"], own["__file__"] = spec_from_file_location(name, path), str(path)
        own[_MARK], self.made[name] = True, module
        if is_package:
            own["__path__"] = [str(path.parent if file.endswith(".py") else path)]
        if name not in sys.modules or hasattr(sys.modules[name], _MARK):
            sys.modules[name] = module  # where dataclasses, pickle and numba look it up
        if file in self.sources.texts:
            code = str(self._path_of_code(file))
            self.files[code] = file
            exec(compile(self.sources.texts[file], code, "exec", dont_inherit=True), own)
        return module

    def _file_of(self, name: str) -> str | None:
        stem, texts = name.replace(".", "/"), self.sources.texts
        if name.partition(".")[0] in sys.stdlib_module_names:
            return None
        for file in f"{stem}/__init__.py", f"{stem}.py":
            if file in texts:
                return file
        return stem if any(file.startswith(f"{stem}/") for file in texts) else None

    def _module(self, name: str) -> ModuleType:
        parent, _, last = name.rpartition(".")
        package = self._module(parent) if parent else None
        if name not in self.made:
            if not (file := self._file_of(name)):
                raise ModuleNotFoundError(f"No module named '{name}'", name=name)
            self._run(name, file)
            if package:
                setattr(package, last, self.made[name])
        return self.made[name]

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        whole = resolve_name("." * level + name, globals["__package__"]) if level else name
        first = whole.partition(".")[0]
        if not self._file_of(first):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = self._module(whole)
        for part in fromlist or ():
            if self._file_of(f"{whole}.{part}"):
                self._module(f"{whole}.{part}")
        return module if fromlist else self._module(first)
