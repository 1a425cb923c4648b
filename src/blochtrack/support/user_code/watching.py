"""Learning what a user's code depends on by watching it run, as a compiler does.

An audit hook sees each file that Python opens, modules included. A library in C opens files unseen,
and nothing reports a look at the environment. So a short run can be traced too, which shows the
paths and names that the user's code hands to libraries, and the packages that it uses.
"""

import hashlib
import os
import sys
import sysconfig
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib import metadata
from importlib.util import source_from_cache
from pathlib import Path, PurePath
from types import FrameType
from typing import Any

from blochtrack.support import code_hash

MISSING, CHANGED = "missing", "changed"  # in place of a file's hash
_PACKAGE = Path(__file__).parents[2]
_ROOTS = {_PACKAGE, Path(sysconfig.get_path("stdlib"))}
_SYSTEM = "/proc/", "/sys/", "/dev/", "/etc/"  # these differ between the nodes of a cluster
_ON_OUR_BEHALF = str(_PACKAGE / "qubit" / "kernels"), str(_PACKAGE / "sweep")
_CALLER = str(Path(__file__).parent)
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_LARGE = 1 << 20  # bytes, from which a hash is remembered until the file's dates change
_LOCAL = threading.local()
_WATCHED: list["Dependencies"] = []  # of the code that is running


@cache
def _is_installed_folder(folder: Path) -> bool:
    if folder in _ROOTS or folder.name in ("site-packages", "dist-packages"):
        return True
    if str(folder) in sys.path and folder != Path.cwd() and any(folder.glob("*.dist-info")):
        return True
    return folder != folder.parent and _is_installed_folder(folder.parent)


@lru_cache(maxsize=4096)
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to blochtrack."""
    return file.startswith(("<frozen", "<string>")) or _is_installed_folder(Path(file).parent)


def short_path(file: str) -> str:
    """Count from the working folder where that is possible, so that the folder can be moved."""
    return os.path.abspath(file).removeprefix(os.getcwd() + os.sep)  # noqa: PTH100, PTH109


def _hash(file: str) -> str:
    with Path(file).open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()[:16]


@lru_cache(maxsize=4096)
def _remembered_hash(file: str, *status: int) -> str:
    return _hash(file)


def file_hash(file: str) -> str:
    _LOCAL.is_hashing = True
    try:
        status = Path(file).stat()
        if not Path(file).is_file():
            return MISSING
        if status.st_size < _LARGE:
            return _hash(file)
        return _remembered_hash(file, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    except (OSError, ValueError):
        return MISSING
    finally:
        _LOCAL.is_hashing = False


@cache
def _distributions() -> Any:
    return metadata.packages_distributions()


def _version(package: str) -> str:
    if package == "blochtrack":
        return code_hash.source_hash(*code_hash.MODULES)
    if version := vars(sys.modules[package]).get("__version__"):
        return str(version)
    return " ".join(map(metadata.version, _distributions().get(package, [])))


def _texts_in(value: Any, depth: int = 2) -> Iterator[str]:
    """Yield the strings and paths among a call's arguments, which may be packed in *args."""
    if isinstance(value, str | PurePath):
        yield str(value)
    elif depth and type(value) in (tuple, list, dict) and len(value) < 100:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item, depth - 1)


class Dependencies:
    """What some code has read so far. A file that it writes is no dependency."""

    def __init__(self, scratch: str) -> None:
        self.files: dict[str, str] = {}  # each one's hash when it was read
        self.environment: dict[str, str] = {}  # the values of variables and the packages' versions
        self.is_traced = False
        self._scratch = scratch  # a folder that is not watched
        self._written: set[str] = set()
        self._handed_over: set[str] = set()  # the files that were only seen as arguments
        self._new: list[str] = []  # the files that the present run was the first to read
        self._names: set[str] = set()  # that its traced code mentions

    @contextmanager
    def watching(self) -> Iterator[None]:
        _install_hook()
        _WATCHED.append(self)
        tracer = sys.gettrace()
        if self.is_traced:
            sys.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(tracer)
            _WATCHED.pop()
            self._finish_run()

    @contextmanager
    def traced(self) -> Iterator[None]:
        """Also trace the runs within this block, which slows them down."""
        before, self.is_traced = self.is_traced, True
        try:
            yield
        finally:
            self.is_traced = before

    def current_files(self) -> dict[str, str]:
        """Give the hashes of what was read. Data is checked again, since it may still be open."""
        for file in [file for file in self.files if not file.endswith(".py")]:
            self.note_read(file)
        return dict(self.files)

    def note_read(self, path: str) -> None:
        with suppress(ValueError):
            path = source_from_cache(path)
        whole, file = os.path.abspath(path), short_path(path)  # noqa: PTH100
        if file in self._written or whole.startswith((*_SYSTEM, self._scratch)):
            return
        if is_installed(whole) or os.path.isdir(whole):  # noqa: PTH112
            return
        if file not in self.files:
            self._new.append(file)
        if self.files.setdefault(file, content := file_hash(file)) != content:
            self.files[file] = CHANGED

    def note_written(self, path: str) -> None:
        self._written.add(file := short_path(path))
        self.files.pop(file, None)

    def _trace(self, frame: FrameType, event: str, argument: Any) -> None:
        if not is_installed(frame.f_code.co_filename):
            self._names.update(frame.f_code.co_names)
        elif frame.f_back and not is_installed(frame.f_back.f_code.co_filename):
            for text in list(_texts_in(dict(frame.f_locals), depth=3)):
                if text.isidentifier() and text in os.environ:
                    self.environment[f"${text}"] = os.environ[text]
                if os.path.isfile(text) and short_path(text) not in self.files:  # noqa: PTH113
                    self._handed_over.add(short_path(text))
                    self.note_read(text)

    def _finish_run(self) -> None:
        for file in self._new:
            before = self.files.get(file, MISSING)
            is_temporary = before != MISSING and not Path(file).exists()
            if is_temporary or (file in self._handed_over and file_hash(file) != before):
                self.note_written(file)
        for package in {name.partition(".")[0] for name in self._names} & sys.modules.keys():
            origin = vars(sys.modules[package]).get("__file__")
            if origin and is_installed(origin) and package not in sys.stdlib_module_names:
                self.environment[package] = _version(package)
        self._new.clear()
        self._names.clear()


def _is_for_the_user() -> bool:
    """Whether the present call serves the user's code, and not a package that is setting up."""
    for frame, _ in traceback.walk_stack(sys._getframe(2)):
        file = frame.f_code.co_filename
        if not is_installed(file) or file.startswith(_CALLER):
            return True
        is_import = frame.f_code.co_name == "<module>" and file != "<string>"
        if is_import or file.startswith(_ON_OUR_BEHALF):
            return False
    return True  # a thread that the user's code has started


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if not _WATCHED or event not in ("open", "import", "ctypes.dlopen", "sqlite3.connect"):
        return
    path = arguments[event == "import"]  # an import names a file only for an extension module
    if not isinstance(path, str | bytes | os.PathLike) or getattr(_LOCAL, "is_hashing", False):
        return
    for dependencies in _WATCHED[-1:] if _is_for_the_user() else ():
        if event == "open" and arguments[2] & _WRITING:
            dependencies.note_written(os.fsdecode(path))
        elif (event == "open" and arguments[1]) or os.path.isfile(path):  # noqa: PTH113
            dependencies.note_read(os.fsdecode(path))


@cache
def _install_hook() -> None:
    sys.addaudithook(_audit)
