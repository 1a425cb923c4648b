"""The cache of finished points. It only saves time: the tables are the same without it.

A point is one small file, which is named by all that the point depends on and begins with its
checksum. It is written whole or not at all, and a damaged one is computed anew. So jobs need no
lock, and the folder may be deleted at any time. A job that is not made of points counts as one.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blochtrack.support.code_hash import digest, is_edited, source_hash
from blochtrack.support.errors import InputError
from blochtrack.support.files import replacing
from blochtrack.support.user_code.watching import file_hash
from blochtrack.sweep.jobs.job import Job, Part, Points, Spec, as_stored, functions_of
from blochtrack.sweep.jobs.probes import check_files, check_probes
from blochtrack.sweep.registry import KINDS, Kind
from blochtrack.sweep.sampling.steps import allowed_bias
from blochtrack.sweep.sampling.task import STOPS, PointsSpec

FOLDER = ".points"  # no study can have that name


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


def _read(path: Path) -> list[Entry]:
    with suppress(OSError, ValueError):
        checksum, _, text = path.read_text("ascii").partition("\n")
        if checksum == digest(path.parts[-2:], text):
            return [Entry(*fields) for fields in json.loads(text)]
    return []


def _add(path: Path, entry: Entry) -> None:
    """A fault of the disk only means that the point is not kept."""
    text = json.dumps([entry, *(old for old in _read(path) if old.target != entry.target)])
    with suppress(InputError), replacing(path, sync=False) as temporary:
        temporary.write_text(f"{digest(path.parts[-2:], text)}\n{text}", "ascii")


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
    """Serves one job, and computes only the points that none of the results folders keeps.

    A job that `is_forced` first removes each of its points, for every target.
    """

    def __init__(
        self, kind: Kind, job: Job, results: Sequence[Path], is_forced: bool = False
    ) -> None:
        self.kind = kind
        self.job = job
        self.folders = [folder / FOLDER for folder in results]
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
        return [f"{self.kind.name}-{folder}/{digest(point, length=20)}.json" for point in points]

    def _look_up(self, key: str, target: float) -> Entry | None:
        for number, folder in enumerate(self.folders):
            for entry in (entry for entry in _read(folder / key) if entry.serves(target)):
                for earlier in self.folders[:number]:
                    _add(earlier / key, entry)
                return entry
        return None

    def missing(self) -> list[int]:
        """List the numbers of the points that the job would compute."""
        keys, target = self._keys(self.job.spec), _target(self.job.spec)
        return [number for number, key in enumerate(keys) if not self._look_up(key, target)]

    def run(self, spec: Spec, *paths: Path) -> Part:
        """Each group of points is kept as soon as it is done, so that a killed job loses little."""
        keys, target = self._keys(spec), _target(spec)
        for folder, key in product(self.folders if self.is_forced else (), keys):
            (folder / key).unlink(missing_ok=True)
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
                for folder in self.folders if is_usable else ():
                    _add(folder / keys[number], entry)
        complete = [entry for entry in entries if entry]
        for entry in complete:
            self.reads |= entry.reads
        return _join(complete)

    def _compute(self, spec: Spec, numbers: list[int], paths: Sequence[Path]) -> list[Entry]:
        if isinstance(spec, Points):  # with files, it has one for each point
            spec = spec.model_copy(update={"points": [spec.points[n] for n in numbers]})
            paths = [paths[number] for number in numbers if paths]
        part = as_stored(self.kind.offer("run", "run")(spec, *paths))
        reads = check_files(spec.functions(), self.job.probed.files if self.job.probed else {})
        if self.job.records:
            reads |= KINDS["record"].offer("files", "changed_records")(self.job.records, paths)
        return [
            Entry(_target(spec), {name: values.tolist() for name, values in one.items()}, reads)
            for one in _split(part, len(numbers))
        ]


def _target(spec: Spec) -> float:
    return spec.task.shard_target if isinstance(spec, PointsSpec) else 0.0
