"""Finding the shipped files, telling files apart, and writing one completely or not at all."""

import hashlib
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from blochtrack.support.errors import InputError

File = str | os.PathLike[str] | None
PICTURES = ".png", ".pdf", ".svg"


def check_picture(path: File) -> None:
    if path and (Path(path).suffix.lower() not in PICTURES or Path(path).is_dir()):
        raise InputError(f"{path} must be a file that ends in {' or '.join(PICTURES)}.")


def template() -> Path:
    """The folder with workflow/, config/ and profiles/: in the wheel, or else the checkout."""
    package = Path(__file__).parents[1]
    return package / "template" if (package / "template").is_dir() else package.parents[1]


# The files that are replaced together, each with what is ready to take its place.
_WAITING: ContextVar[dict[Path, Path | None] | None] = ContextVar("waiting", default=None)


def _cannot_write(path: Path, error: OSError, replaced: Sequence[Path] = ()) -> InputError:
    reason = os.strerror(error.errno) if error.errno else error
    done = f" These were written already: {', '.join(map(str, replaced))}." if replaced else ""
    return InputError(
        f"cannot write {path}: {reason}. Free some space or check the permissions, and run "
        f"again.{done}"
    )


@contextmanager
def together(*paths: str | os.PathLike[str] | None) -> Iterator[None]:
    """Replace none of these files before all that the block writes are complete."""
    outer = _WAITING.get() or {}
    replaced = list[Path]()
    new_paths = [
        path for path in dict.fromkeys(map(Path, filter(None, paths))) if path not in outer
    ]
    token = _WAITING.set(waiting := outer | dict.fromkeys(new_paths))
    try:
        yield
        for path in new_paths:
            if temporary := waiting[path]:
                try:
                    replaced.append(temporary.replace(path))
                except OSError as error:
                    raise _cannot_write(path, error, replaced) from None
    finally:
        _WAITING.reset(token)
        outer.update({path: waiting[path] for path in outer})
        for temporary in filter(None, map(waiting.get, new_paths)):
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def replacing(path: Path, sync: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    with together(path):
        (_WAITING.get() or {})[path] = temporary
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if sync:
                with temporary.open("r+b") as file:
                    os.fsync(file.fileno())  # a full network disk may only report here
        except OSError as error:
            raise _cannot_write(path, error) from None


def fingerprint(path: Path) -> str:
    """Hash 32 pieces of a file, which may be too large to read whole."""
    size = path.stat().st_size
    content = hashlib.sha256()
    piece = 1 << 16
    with path.open("rb") as file:
        for start in range(0, size, max(size // 32, piece)):
            file.seek(start)
            content.update(file.read(piece))
    return f"{size}-{content.hexdigest()[:16]}"
