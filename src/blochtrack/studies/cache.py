"""The cache of finished points. It only saves time: the tables are the same without it.

A point is one small file, which is named by all that the point depends on and begins with its
checksum. It is written whole or not at all, and a damaged one is computed anew. So jobs need no
lock, and the folder may be deleted at any time. A job that is not made of points counts as one.
"""

import json
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from blochtrack.code_hash import digest, is_edited, source_hash
from blochtrack.errors import InputError
from blochtrack.files import replacing
from blochtrack.studies.jobs.inputs import changed_records
from blochtrack.studies.jobs.job import Job, Part, Points, Spec, as_stored, functions_of
from blochtrack.studies.jobs.probes import check_files, check_probes
from blochtrack.studies.kinds import Kind
from blochtrack.studies.sampling.steps import allowed_bias
from blochtrack.studies.sampling.task import STOPS, PointsSpec
from blochtrack.user_code.watching import file_hash

FOLDER = ".points"  # no study can have that name


class CacheBackend(Protocol):
    def read(self, key: str) -> str: ...

    def write(self, key: str, text: str) -> None: ...


class OnDisk:
    """A fault of the disk only means that a point is not kept."""

    def __init__(self, results: Path) -> None:
        self.folder = results / FOLDER

    def read(self, key: str) -> str:
        with suppress(OSError, ValueError):
            checksum, _, text = (self.folder / f"{key}.json").read_text("ascii").partition("\n")
            return text if checksum == digest(key, text) else ""
        return ""

    def write(self, key: str, text: str) -> None:
        """Remove the point if the text is empty."""
        path = self.folder / f"{key}.json"
        with suppress(InputError, OSError):
            if not text:
                path.unlink()
                return
            with replacing(path, sync=False) as temporary:
                temporary.write_text(f"{digest(key, text)}\n{text}", "ascii")


class InMemory:
    """It forgets the oldest points once it is full."""

    def __init__(self, most_bytes: float = 1e8) -> None:
        self.texts: dict[str, str] = {}
        self.room = most_bytes
        self.lock = threading.Lock()

    def read(self, key: str) -> str:
        return self.texts.get(key, "")

    def write(self, key: str, text: str) -> None:
        with self.lock:
            self.room -= len(text) - len(self.read(key))
            self.texts[key] = text
            while self.room < 0:
                self.room += len(self.texts.pop(next(iter(self.texts))))


class Entry(NamedTuple):
    """A point's result for one target."""

    target: float
    columns: dict[str, list[Any]]
    reads: dict[str, str]  # the hashes of the files that it read beyond its plan

    def serves(self, target: float) -> bool:
        """Whether a fresh run to that target would give the same."""
        least, beyond = (self.columns.get(key, [np.nan])[0] for key in STOPS)
        return (target == self.target or least <= target < beyond) and is_current(self.reads)


def is_current(reads: dict[str, str]) -> bool:
    return all(file_hash(file) == content for file, content in reads.items())


def _split(part: Part, count: int) -> list[Part]:
    if count == 1:
        return [part]
    owners = part.get("point", np.arange(count))
    return [{name: values[owners == i] for name, values in part.items()} for i in range(count)]


def _join(entries: list[Entry]) -> Part:
    part = {k: np.concatenate([e.columns[k] for e in entries]) for k in entries[0].columns}
    if "point" in part:
        sizes = [len(entry.columns["point"]) for entry in entries]
        part["point"] = np.repeat(np.arange(len(entries)), sizes)
    return as_stored(part)


class PointCache:
    """Serves one job, and computes only the points that no backend has.

    A job that `is_forced` first removes each of its points, for every target.
    """

    def __init__(
        self, kind: Kind, job: Job, backends: Sequence[CacheBackend], is_forced: bool = False
    ) -> None:
        self.kind = kind
        self.job = job
        self.backends = backends
        self.is_forced = is_forced
        self.reads: dict[str, str] = {}  # those of all entries that it has served

    def _keys(self, spec: Spec) -> list[str]:
        """Name each point.

        The target acts in two ways. It sets the allowed bias, and it says when to stop. Only the
        former is in the key, since several targets may stop a point at the same batch.
        """
        case = spec.model_dump(mode="json")
        if isinstance(spec, PointsSpec):
            case["task"]["target_stderr"] = allowed_bias(spec.task)
        probed = self.job.probed.keys if self.job.probed else []
        if not isinstance(spec, Points):
            points: list[Any] = [probed]
        elif spec is self.job.spec and probed:
            points = list(zip(case.pop("points"), probed, strict=True))
        else:  # a point that `refine` adds has the identity of the points that it comes from
            pairs = zip(case.pop("points"), spec.points, strict=True)
            points = [(fields, probed if functions_of(point) else []) for fields, point in pairs]
        folder = digest(case, source_hash(self.kind.module("run")), length=20)
        return [f"{self.kind.name}-{folder}/{digest(point, length=20)}" for point in points]

    def _look_up(self, key: str, target: float) -> Entry | None:
        for backend in self.backends:
            for entry in (Entry(*fields) for fields in json.loads(backend.read(key) or "[]")):
                if entry.serves(target):
                    if backend is not self.backends[0]:
                        self._store(key, entry)
                    return entry
        return None

    def _store(self, key: str, entry: Entry) -> None:
        for backend in self.backends:
            others = [
                old for old in json.loads(backend.read(key) or "[]") if old[0] != entry.target
            ]
            backend.write(key, json.dumps([entry, *others]))

    def missing(self) -> list[int]:
        """List the numbers of the points that the job would compute."""
        keys, target = self._keys(self.job.spec), _target(self.job.spec)
        return [number for number, key in enumerate(keys) if not self._look_up(key, target)]

    def run(self, spec: Spec, *paths: Path) -> Part:
        """Each group of points is kept as soon as it is done, so that a killed job loses little."""
        keys, target = self._keys(spec), _target(spec)
        for backend in self.backends if self.is_forced else ():
            for key in keys:
                backend.write(key, "")
        is_usable = not is_edited(self.kind.module("run"))
        entries = [self._look_up(key, target) if is_usable else None for key in keys]
        shared = self.kind.offer("run", "shared", None)
        groups: dict[object, list[int]] = {}
        for number in (number for number, entry in enumerate(entries) if not entry):
            point = spec.points[number] if isinstance(spec, Points) else None
            groups.setdefault(shared and shared(point), []).append(number)
        if groups and spec is self.job.spec and self.job.probed:
            check_probes(self.kind, spec, self.job.probed)
        for numbers in groups.values():
            computed = self._compute(spec, numbers, paths)
            is_usable = not is_edited(self.kind.module("run"))
            for number, entry in zip(numbers, computed, strict=True):
                entries[number] = entry
                if is_usable:
                    self._store(keys[number], entry)
        complete = [entry for entry in entries if entry]
        for entry in complete:
            self.reads |= entry.reads
        return _join(complete)

    def _compute(self, spec: Spec, numbers: list[int], paths: Sequence[Path]) -> list[Entry]:
        if isinstance(spec, Points):  # with files, it has one for each point
            spec = spec.model_copy(update={"points": [spec.points[n] for n in numbers]})
            paths = [paths[number] for number in numbers if paths]
        part = as_stored(self.kind.offer("run", "run")(spec, *paths))
        reads = changed_records(self.job.records, paths)
        reads |= check_files(spec.functions(), self.job.probed.files if self.job.probed else {})
        return [
            Entry(_target(spec), {name: values.tolist() for name, values in one.items()}, reads)
            for one in _split(part, len(numbers))
        ]


def _target(spec: Spec) -> float:
    return spec.task.own_target if isinstance(spec, PointsSpec) else 0.0
