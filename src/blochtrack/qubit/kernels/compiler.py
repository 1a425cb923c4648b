"""Compiling kernels, and a cache that cannot serve stale or damaged code.

numba's own cache misses an edit to a helper in another file, crashes on a truncated file, and
races when cold jobs share it. Here each kernel has a folder named after all the kernel sources,
the CPU and the versions. It is written once, under a lock, and sealed with a checksum.
"""

import functools
import getpass
import hashlib
import inspect
import logging
import os
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.core.registry import cpu_target

from blochtrack.qubit.kernels import require_compiler
from blochtrack.support.user_code.script import USUAL_NUMBA_CACHE

require_compiler(vars(numba.config)["DISABLE_JIT"])

MOST_WAIT = 300  # seconds, for another process to compile a kernel
Function = TypeVar("Function", bound=Callable[..., Any])
# A caller's array, with any strides. An Input may be read-only.
Input: TypeAlias = Annotated[np.ndarray, "input"]
Output: TypeAlias = Annotated[np.ndarray, "output"]
_LOADING = threading.RLock()  # loading changes numba's global settings
if hasattr(os, "register_at_fork"):  # a child must not inherit a half-finished load
    os.register_at_fork(
        before=_LOADING.acquire, after_in_parent=_LOADING.release, after_in_child=_LOADING.release
    )

# Kernels allocate nothing, so numba's reference counting (_nrt) would only cost time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inline(function: Function) -> Function:
    """A helper that is compiled into the kernels that call it."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    jit = numba.njit(**options)
    return cast(Function, jit(function))


def kernel(function: Function) -> Function:
    """A function called from Python. Its first call compiles it or loads it from the cache."""
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _LOADING:
                compiled = compiled or _load(function, _signature(function, arguments))
        return compiled(*arguments)

    return cast(Function, call)


def _signature(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    hints = (parameter.annotation for parameter in inspect.signature(function).parameters.values())
    return tuple(
        kind.copy(layout="A", readonly=hint is Input) if hint is Input or hint is Output else kind
        for kind, hint in zip(map(numba.typeof, arguments), hints, strict=True)
    )


def _load(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    source = Path(inspect.getfile(function))
    # numba rewrites its files if the source's path or date changes, so they are in the name too.
    identity = repr((_environment(), signature, source, source.stat().st_mtime))
    name = f"{function.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
    for root in _cache_roots():
        with suppress(OSError, NotImplementedError, RuntimeError):  # unwritable, or no lock
            return _load_from(root / name, function, signature)
    return _compile(function, signature, None)


def _load_from(folder: Path, function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    if _is_sealed(folder):
        return _compile(function, signature, folder)
    from filelock import FileLock

    # Without flock, as on some Lustre, a lock looks taken for ever. One of our own shows that.
    probe = Path(f"{folder}.{uuid.uuid4().hex}.lock")
    try:
        with FileLock(probe, timeout=0):
            pass
    finally:
        probe.unlink(missing_ok=True)
    with FileLock(f"{folder}.lock", timeout=MOST_WAIT):
        if _is_sealed(folder):
            return _compile(function, signature, folder)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        compiled = _compile(function, signature, folder)
        (folder / "checksum").write_bytes(_checksum(folder))
        return compiled


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path | None) -> Any:
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    if folder:
        config: Any = numba.config
        config.reload_config()
        previous = config.CACHE_DIR
        config.CACHE_DIR = str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = previous
        if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
            raise PermissionError(f"numba cannot use {folder}")
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses:
        logging.getLogger(__name__).info("compiled kernel %s", folder.name if folder else function)
    return dispatcher


def _cache_roots() -> Iterator[Path]:
    # While a user's function runs, numba's variable names that function's own cache.
    if folder := os.environ.get(USUAL_NUMBA_CACHE, os.environ.get("NUMBA_CACHE_DIR")):
        yield Path(folder).absolute() / "blochtrack"
    yield platformdirs.user_cache_path("blochtrack")
    with suppress(OSError, KeyError, AttributeError):
        private = Path(tempfile.gettempdir(), f"blochtrack-{getpass.getuser()}")
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid():  # the cache holds code that will be run
            yield private


@functools.cache
def _environment() -> tuple[Any, ...]:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    cpu = cpu_target.target_context.codegen().magic_tuple()
    return hashlib.sha256(sources).hexdigest(), cpu, numba.__version__, sys.version


def _checksum(folder: Path) -> bytes:
    content = b"".join(path.read_bytes() for path in sorted(folder.glob("*/*.nb[ic]")))
    return hashlib.sha256(content).hexdigest().encode()


def _is_sealed(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False
