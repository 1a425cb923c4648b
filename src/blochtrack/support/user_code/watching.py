"""Learning what a user's code depends on by watching it run, as a compiler does.

An audit hook sees each file that Python opens, modules included. A library in C opens files unseen,
and nothing reports a look at the environment. So a short run can be traced too, which shows the
paths and names that the user's code hands to libraries, and the packages that it uses.
"""

import hashlib
import os
import sys
import sysconfig
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib import metadata
from importlib.util import source_from_cache
from itertools import islice
from pathlib import Path, PurePath
from types import CodeType, FrameType
from typing import Any

from blochtrack.support import code_hash

MISSING, CHANGED = "missing", "changed"  # in place of a file's hash
_PACKAGE = Path(__file__).parents[2]
_ROOTS = {_PACKAGE, Path(sysconfig.get_path("stdlib"))}
NUMBA_CACHES = str(Path(tempfile.gettempdir(), "blochtrack-numba-"))  # how their names begin
_IGNORED = "/proc/", "/sys/", "/dev/", "/etc/", NUMBA_CACHES  # they differ from job to job
_STARTING_PROCESSES = {"joblib", "Pool", "ProcessPoolExecutor", "Process", "subprocess"}
_MOST_FILES = 10_000  # of a folder that are looked at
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
    return file.removeprefix(os.getcwd() + os.sep)


def _date(path: str) -> object:
    """Give a file's size and date, or those of the files in a folder."""
    with suppress(OSError, ValueError):
        if path.endswith(os.sep):
            files = sorted(islice(Path(path).rglob("*"), _MOST_FILES))
            return [(file.name, _date(str(file))) for file in files if file.is_file()]
        status = os.stat(path)
        return status.st_size, status.st_mtime_ns
    return None


def _hash(file: str) -> str:
    with Path(file).open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()[:16]


@lru_cache(maxsize=4096)
def _remembered_hash(file: str, *status: int) -> str:
    return _hash(file)


def file_hash(file: str) -> str:
    if file.endswith(os.sep):
        return code_hash.digest(_date(file))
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


def _constants_in(code: CodeType) -> Iterator[str]:
    for constant in code.co_consts:
        yield from (
            _constants_in(constant) if isinstance(constant, CodeType) else _texts_in(constant)
        )


class Dependencies:
    """What some code has read so far, by absolute paths. A file that it writes is no dependency."""

    def __init__(self) -> None:
        self.environment: dict[str, str] = {}  # the values of variables and the packages' versions
        self.trace_until = 0.0  # runs that begin before this monotonic time are traced
        self._files: dict[str, str] = {}  # each one's hash when it was read
        self._written: set[str] = set()  # as Python has shown
        self._written_unseen: set[str] = set()  # as their dates have shown
        self._written_back: set[str] = set()  # after they were read
        self._dates: dict[str, tuple[object, int]] = {}  # of new files, and the runs left to watch
        self._names: set[str] = set()  # that its traced code mentions
        self._constants: dict[str, object] = {}  # the files that it names, with their dates

    @contextmanager
    def watching(self, is_traced: bool = False) -> Iterator[None]:
        _install_hook()
        _WATCHED.append(self)
        tracers = sys.gettrace(), threading.gettrace()
        if is_traced or time.monotonic() < self.trace_until:
            sys.settrace(self._trace)
            threading.settrace(self._trace)
        try:
            yield
        finally:
            sys.settrace(tracers[0])
            threading.settrace(tracers[1])
            _WATCHED.pop()
            self._finish_run()

    def files(self) -> dict[str, str]:
        """Give each file's hash as it was read. A folder's name ends in a slash."""
        return {short_path(file): content for file, content in self._files.items()}

    def check_again(self) -> None:
        """Notice a change of data that is still open or mapped."""
        for file in [file for file in self._files if not file.endswith(".py")]:
            self.note_read(file)

    def changed_unseen(self) -> set[str]:
        """Give the files that changed during a run, which it has probably written."""
        return set(map(short_path, self._written_unseen))

    def files_of_workers(self) -> dict[str, str]:
        """Other processes cannot be watched. If the code starts any, give the files it names."""
        if not self._names & _STARTING_PROCESSES:
            return {}
        files = self._constants.keys() - self._written
        return {short_path(f): file_hash(f) for f in files if _date(f) == self._constants[f]}

    def note_read(self, file: str) -> None:
        if file in self._written or file in self._written_unseen:
            return
        if file not in self._files:
            self._dates[file] = _date(file), 2
        if self._files.setdefault(file, content := file_hash(file)) != content:
            self._files[file] = CHANGED

    def note_written(self, file: str) -> None:
        self._dates.pop(file, None)
        (self._written_back if file in self._files else self._written).add(file)

    def _trace(self, frame: FrameType, event: str, argument: Any) -> None:
        code, caller = frame.f_code, frame.f_back
        if self not in _WATCHED:
            return
        if not is_installed(code.co_filename):
            self._names.update(code.co_names)
            for text in _constants_in(code) if code.co_name == "<module>" else ():
                if os.path.isfile(text):
                    self._constants[os.path.abspath(text)] = _date(text)
        elif caller and not is_installed(caller.f_code.co_filename):
            with suppress(AttributeError):  # a path that is still being constructed
                for text in _texts_in(dict(frame.f_locals), depth=3):
                    self._note_argument(text, frame.f_globals.get("__name__", ""))

    def _note_argument(self, text: str, module: str) -> None:
        if text.isidentifier() and text in os.environ:
            self.environment[f"${text}"] = os.environ[text]
        path = os.path.abspath(text)
        if os.path.isdir(text) and module.partition(".")[0] not in sys.stdlib_module_names:
            if not Path.cwd().is_relative_to(path):  # such as a dataset of Parquet files
                _note_read(path + os.sep)
        elif os.path.isfile(text):
            _note_read(path)

    def _finish_run(self) -> None:
        """A file that changes in the first runs that read it is a library's or program's output."""
        for file, (date, runs) in list(self._dates.items()):
            del self._dates[file]
            if _date(file) != date:
                self._written_unseen.add(file)
                del self._files[file]
            elif runs > 1:
                self._dates[file] = date, runs - 1
        for file in self._written_back & self._files.keys():
            if file_hash(file) != self._files[file]:
                self._written.add(file)
                del self._files[file]
        for package in {name.partition(".")[0] for name in self._names} & sys.modules.keys():
            if package not in sys.stdlib_module_names and package not in self.environment:
                origin = getattr(sys.modules[package], "__file__", None)
                if origin and is_installed(origin):
                    self.environment[package] = _version(package)


def _note_read(file: str) -> None:
    """Tell each function that is running, since one may call another through `track`."""
    if not (file.startswith(_IGNORED) or is_installed(file)):
        for dependencies in _WATCHED[:]:
            dependencies.note_read(file)


def note_source(file: str) -> None:
    """The file that was named counts even if it lies among installed packages."""
    for dependencies in _WATCHED[:]:
        dependencies.note_read(file)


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
    if not _is_for_the_user():
        return
    file = os.path.abspath(os.fsdecode(path))
    if event == "open" and arguments[2] & _WRITING:
        for dependencies in _WATCHED[:]:
            dependencies.note_written(file)
    elif os.path.isfile(file) or (event == "open" and arguments[1] and not os.path.exists(file)):
        with suppress(ValueError):
            file = source_from_cache(file)
        _note_read(file)


@cache
def _install_hook() -> None:
    sys.addaudithook(_audit)
