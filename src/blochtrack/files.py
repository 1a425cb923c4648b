"""Finding the shipped files, telling files apart, and writing one completely or not at all."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blochtrack.errors import InputError


def template() -> Path:
    """The folder with workflow/, config/ and profiles/: in the wheel, or else the checkout."""
    package = Path(__file__).parent
    return package / "template" if (package / "template").is_dir() else package.parents[1]


@contextmanager
def replacing(path: Path, sync: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        if sync:
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())  # a full network disk may only report here
        temporary.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"cannot write {path}: {reason}. Free some space or check the permissions, and run "
            "again. Earlier results are unchanged."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def fingerprint(path: Path, whole: bool = False) -> str:
    """Hash a file or, for speed, 32 pieces of it. A date would miss a file that is older."""
    size, content, piece = path.stat().st_size, hashlib.sha256(), 1 << 16
    with path.open("rb") as file:
        for start in range(0, size, piece if whole else max(size // 32, piece)):
            file.seek(start)
            content.update(file.read(piece))
    return f"{size}-{content.hexdigest()[:16]}"
