"""Every finished point, kept by all that it depends on, so that no study computes it again.

A point is one small file, `<case>/<point>-<target>.json`, which begins with its checksum. It is
written whole or not at all, and a damaged one is computed anew. So jobs need no lock, and the
folder may be deleted at any time. A job that is not made of points counts as a single one.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from blochtrack.errors import InputError
from blochtrack.files import replacing
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.jobs.job import Part, Points, Spec, part_from_json, part_to_json
from blochtrack.studies.kinds import Kind
from blochtrack.studies.sampling.steps import allowed_bias
from blochtrack.studies.sampling.task import STOPS, PointsSpec

FOLDER = ".points"  # no study can have that name
ANEW = "BLOCHTRACK_ANEW"  # this variable is set for the jobs of a run that was forced


class Shelf(Protocol):
    def names(self, case: str) -> list[str]: ...

    def read(self, case: str, name: str) -> str: ...

    def write(self, case: str, name: str, text: str) -> None: ...


class OnDisk:
    """A fault of the disk only means that a point is not kept."""

    def __init__(self, study: Path, reads_files: bool = False, is_anew: bool = False) -> None:
        """Studies share their points, except those of files, which may link to other files."""
        self.folder = (study / "parts" if reads_files else study.parent) / FOLDER
        self.is_anew = is_anew

    def names(self, case: str) -> list[str]:
        with suppress(OSError):
            return [] if self.is_anew else [file.name for file in (self.folder / case).iterdir()]
        return []

    def read(self, case: str, name: str) -> str:
        with suppress(OSError, ValueError):
            checksum, _, text = (self.folder / case / name).read_text("ascii").partition("\n")
            return text if checksum == digest(case, name, text) else ""
        return ""

    def write(self, case: str, name: str, text: str) -> None:
        with suppress(InputError), replacing(self.folder / case / name, sync=False) as temporary:
            temporary.write_text(f"{digest(case, name, text)}\n{text}", "ascii")


class InMemory:
    """It forgets the oldest cases once it is full."""

    def __init__(self, most_bytes: float = 1e8) -> None:
        self.cases: dict[str, dict[str, str]] = {}
        self.room, self.lock = most_bytes, threading.Lock()

    def names(self, case: str) -> list[str]:
        with self.lock:
            return list(self.cases.get(case, {}))

    def read(self, case: str, name: str) -> str:
        return self.cases.get(case, {}).get(name, "")

    def write(self, case: str, name: str, text: str) -> None:
        with self.lock:
            own = self.cases.setdefault(case, {})
            self.room -= len(text) - len(own.get(name, ""))
            own[name] = text
            while self.room < 0:
                self.room += sum(map(len, self.cases.pop(next(iter(self.cases))).values()))


def _dated(path: Path) -> tuple[int, int]:
    with suppress(OSError):
        return path.stat().st_size, path.stat().st_mtime_ns
    return 0, 0


def _split(part: Part, count: int) -> list[Part]:
    if count == 1:
        return [part]
    owners = part.get("point", np.arange(count))
    return [{name: values[owners == i] for name, values in part.items()} for i in range(count)]


def _joined(parts: list[Part]) -> Part:
    part = {name: np.concatenate([one[name] for one in parts]) for name in parts[0]}
    if "point" in part:
        part["point"] = np.repeat(np.arange(len(parts)), [len(one["point"]) for one in parts])
    return part


class _Places:
    """Where the points of one job are kept.

    The target acts in two ways. It sets the allowed bias, and it says when to stop. Only the
    former is part of a case, since several targets may stop a point at the same batch.
    """

    def __init__(self, kind: Kind, spec: Spec, paths: Sequence[Path]) -> None:
        case, self.target = spec.model_dump(mode="json"), 0.0
        points = case.pop("points") if isinstance(spec, Points) else [None]
        if isinstance(spec, PointsSpec):
            case["task"]["target_stderr"] = allowed_bias(spec.task)
            self.target = spec.task.own_target
        dates: list[Any] = [_dated(path) for path in paths] or [None] * len(points)
        self.case = f"{kind.name}-{digest(case, source_hash(kind.module('run')), length=20)}"
        self.points = [digest(*pair, length=20) for pair in zip(points, dates, strict=True)]

    def name(self, number: int) -> str:
        return f"{self.points[number]}-{self.target!r}.json"

    def found(self, shelf: Shelf) -> dict[int, Part]:
        names: dict[str, list[str]] = {}
        for name in shelf.names(self.case):
            names.setdefault(name.partition("-")[0], []).append(name)
        found = {}
        for number, point in enumerate(self.points):
            for name in names.get(point, []):
                part = part_from_json(shelf.read(self.case, name) or "{}")
                least, beyond = (part.get(key, [np.nan])[0] for key in STOPS)
                if part and (name == self.name(number) or least <= self.target < beyond):
                    found[number] = part
                    break
        return found


def _can_be_kept(spec: Spec, paths: Sequence[Path]) -> bool:
    """A job that reads files must have one for each point."""
    return not paths or (isinstance(spec, Points) and len(spec.points) == len(paths))


class Kept:
    """Runs the jobs of a kind, and computes only the points that none of the shelves has."""

    def __init__(self, kind: Kind, *shelves: Shelf) -> None:
        self.kind, self.shelves = kind, shelves

    def missing(self, spec: Spec, *paths: Path) -> list[int]:
        """List the numbers of the points that a job would compute."""
        if not _can_be_kept(spec, paths):
            return [0]
        places = _Places(self.kind, spec, paths)
        found = {number for shelf in self.shelves for number in places.found(shelf)}
        return [number for number in range(len(places.points)) if number not in found]

    def run(self, spec: Spec, *paths: Path) -> Part:
        compute: Callable[..., Part] = self.kind.offer("run", "run")
        for shelf in reversed(self.shelves if _can_be_kept(spec, paths) else ()):
            compute = partial(self._through, shelf, compute)
        return compute(spec, *paths)

    def _through(self, shelf: Shelf, compute: Callable[..., Part], spec: Any, *paths: Path) -> Part:
        """Each group of points is kept as soon as it is done, so that a killed job loses little."""
        places, shared = _Places(self.kind, spec, paths), self.kind.offer("run", "shared", None)
        found = places.found(shelf)
        groups: dict[object, list[int]] = {}
        for number in (n for n in range(len(places.points)) if n not in found):
            groups.setdefault(shared and shared(spec.points[number]), []).append(number)
        for numbers in groups.values():
            own = spec
            if isinstance(spec, Points):
                own = spec.model_copy(update={"points": [spec.points[n] for n in numbers]})
            part = compute(own, *(paths[n] for n in numbers if paths))
            for number, one in zip(numbers, _split(part, len(numbers)), strict=True):
                shelf.write(places.case, places.name(number), text := part_to_json(one))
                found[number] = part_from_json(text)
        return _joined([found[number] for number in range(len(places.points))])


def kept_beside(kind: Kind, part: Path, reads_files: bool = False) -> Kept:
    """For a job of the workflow, from the path of a part in its results."""
    return Kept(kind, OnDisk(part.parents[1], reads_files, bool(os.environ.get(ANEW))))
