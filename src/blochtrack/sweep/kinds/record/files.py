"""The user's files that a study reads."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blochtrack.lab.records.hdf5_files import linked_files
from blochtrack.lab.records.paths import files_of
from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError, located
from blochtrack.support.files import fingerprint
from blochtrack.support.text_files import check_readable
from blochtrack.support.user_code.watching import CHANGED, short_path
from blochtrack.sweep.jobs.job import MAX_JOBS


def record_files(record: str) -> list[Path]:
    with located(f"record {record}"):
        files = files_of(Path(record).expanduser())
        for file in files:
            with located(file.name if len(files) > 1 else ""):
                check_readable(file)
    return files


def content_of(file: Path) -> str:
    """Give a text that changes with the size or date of a file, or of one that it links to.

    The job says why a file cannot be read.
    """
    files = [file]
    with suppress(InputError):
        files += linked_files(file).files
    with suppress(OSError):
        return digest(
            short_path(str(file)), [(fingerprint(one), one.stat().st_mtime_ns) for one in files]
        )
    return ""


def changed_records(planned: dict[str, str], paths: Sequence[Path]) -> dict[str, str]:
    """Mark each record that is no longer as planned, so that its result is never used again.

    That is no failure, since an instrument may still be adding shots.
    """
    files = (str(path) for path in paths if str(path) in planned)
    return {file: CHANGED for file in files if content_of(Path(file)) != planned[file]}


def count_samples(files: Sequence[Path], detectors: int) -> tuple[float, float]:
    """Roughly the samples in the files, and the seconds that it takes to open them.

    Planning has to stay light, so this only looks at the first file's beginning.
    """
    size = sum(file.stat().st_size for file in files)
    with files[0].open("rb") as file:
        head = file.read(1 << 16)
    if head[:4] == b"PAR1" or head[:6] == b"ARROW1":
        return size / (2 + 7 * detectors), size * 1e-8
    if b"\0" not in head and (lines := head.count(b"\n")):
        values = len(re.findall(rb"\d[\s,;|]", head))
        samples = lines if values < 12 * lines else values / detectors
        return size / len(head) * samples, size * 1e-8
    # The highest byte of a number takes few values, which tells how many bytes a number has.
    half = len(head) // 16 * 8
    tail = np.frombuffer(head[half : 2 * half], np.uint8).reshape(-1, 8)
    variety = [len(np.unique(column)) for column in tail.T]
    width = 8 // max(sum(count < 64 for count in variety[1::2]), 1) if min(variety) < 64 else 4
    return size / max(width, 2) / detectors, size * 2e-9


class File(NamedTuple):
    """One of a study's files, each of which has a result of its own."""

    path: Path
    name: str  # within the folder that all share
    content: str  # changes with the file
    samples: float
    seconds: float  # that it takes to open it


def each_file(record: str, detectors: int, command: str) -> Iterator[File]:
    """A file that cannot be read is left to its job, so that the others get their results."""
    with located(f"record {record}"):
        files = files_of(Path(record).expanduser())
        if len(files) == 1 and not os.path.lexists(files[0]):
            raise InputError("no file is there. Check the path.")
        if len(files) > MAX_JOBS:
            raise InputError(
                f"its {len(files)} files are past the limit of {MAX_JOBS}. To take them as "
                f"one record, use `blochtrack {command}`."
            )
    root = os.path.commonpath([file.absolute().parent for file in files])
    for file in files:
        size = 0.0, 0.0
        with suppress(OSError):
            size = count_samples([file], detectors)
        name = file.absolute().relative_to(root).as_posix()
        yield File(file, name, content_of(file), *size)
