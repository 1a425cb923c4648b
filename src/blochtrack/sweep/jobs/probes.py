"""What the points of a user's function depend on, as planning finds it and as a job checks it.

A *probe* calls a point's function on a small fixed input. The point's identity is what the function
has read by then, and what it returns. A kind's `run.probes(spec)` lists each point's probe as a
hashable tuple: a function that gives a list of arrays, and its arguments.
"""

import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from blochtrack.support.code_hash import digest
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction
from blochtrack.support.user_code.watching import Dependencies, file_hash
from blochtrack.sweep.jobs.job import Job, Probed, Spec
from blochtrack.sweep.registry import Kind

Probe: TypeAlias = tuple[Any, ...]
_ROUNDING = 1e-5  # by which single precision may differ between the CPUs of a cluster
_TRACED_SECONDS = 2  # at the start of a job, whose whole batches may lead to further files
_REPEATS = 50  # of a probe that differs from its plan, to see whether it is random after all


def _dependencies(functions: Iterable[UserFunction]) -> list[Dependencies]:
    scripts = dict.fromkeys(function.code.script for function in functions)
    return [script.dependencies for script in scripts if script]


def _trace(dependencies: list[Dependencies], seconds: float) -> None:
    for one in dependencies:
        one.trace_until = time.monotonic() + seconds


def _checksums(probe: Probe) -> list[float]:
    """Reduce each array to its size, and to weighted sums of its values and of its NaN."""
    call, *arguments = probe
    try:
        arrays = call(*arguments)
    except InputError:  # it may only need a longer input, and otherwise its job says what is wrong
        return []
    sums = []
    for array in map(np.ravel, arrays):
        weights = 1 + np.arange(len(array)) * 0.6180339887 % 1
        is_finite = np.isfinite(array)
        values = np.where(is_finite, array, 0)
        sums += [np.abs(values).sum(), (weights * values).sum(), weights[~is_finite].sum()]
    return list(map(float, sums))


def _repeatable_checksums(probe: Probe, dependencies: list[Dependencies]) -> list[float]:
    """Give none if the function draws unseeded random numbers."""
    _trace(dependencies, math.inf)
    first = _checksums(probe)
    _trace(dependencies, 0)
    return first if first == _checksums(probe) else []


def _agree(planned: list[float], found: list[float]) -> bool:
    if len(planned) != len(found):
        return False
    sums = np.reshape(planned, (-1, 3))
    return bool((np.abs(np.reshape(found, (-1, 3)) - sums) <= _ROUNDING * sums[:, :1]).all())


def probe_jobs(kind: Kind, jobs: Iterable[Job]) -> Iterator[Job]:
    """Give each job of a user's function the identity of its points.

    A function may keep what it has read. So a point also depends on all that the points before it
    have read, and a model that is added at the end of an axis leaves the others as they are.
    """
    known: dict[Probe, tuple[str, list[float]]] = {}
    for job in jobs:
        functions = job.spec.functions()
        dependencies = _dependencies(functions)
        sources = sorted({function.code.source for function in functions})
        if not dependencies:  # a function from a notebook has a new source each time
            yield job
            continue
        results, files = [], None
        for probe in kind.offer("run", "probes")(job.spec):
            if probe not in known:
                sums = _repeatable_checksums(probe, dependencies)
                read = [(one.files(), one.environment) for one in dependencies]
                rounded = [f"{value:.10g}" for value in sums]
                known[probe] = digest(sources, read, rounded, length=20), sums
            results.append(known[probe])
            files = files or read_files(functions)
        keys, checksums = map(list, zip(*results, strict=True))
        yield replace(job, probed=Probed(keys, checksums, files or {}))


def read_files(functions: Iterable[UserFunction]) -> dict[str, str]:
    """Give the hash of each file that these functions have read in this process."""
    return {k: v for one in _dependencies(functions) for k, v in one.files().items()}


def _changed(what: str) -> InputError:
    return InputError(f"{what} since the run was planned, so nothing was kept. Run it again.")


def check_files(functions: Iterable[UserFunction], planned: dict[str, str]) -> dict[str, str]:
    """Refuse a file that is not as planned, and give the further ones that have been read."""
    further: dict[str, str] = {}
    for dependencies in _dependencies(functions):
        dependencies.check_again()
        files = dependencies.files_of_workers() | dependencies.files()
        files |= {file: file_hash(file) for file in dependencies.changed_unseen() & planned.keys()}
        for file, content in files.items():
            # A library may add to a folder of its own, so that only makes the point stale.
            if planned.get(file, content) != content and not file.endswith(os.sep):
                raise _changed(f"{file} has changed")
            if planned.get(file) != content:
                further[file] = content
    return further


def check_probes(kind: Kind, spec: Spec, planned: Probed) -> None:
    """Refuse a function that no longer returns what it did for the plan."""
    functions = spec.functions()
    probes = dict(zip(kind.offer("run", "probes")(spec), planned.checksums, strict=True))
    for probe, expected in probes.items():
        found = _repeatable_checksums(probe, _dependencies(functions))
        if expected and not _agree(expected, found):
            check_files(functions, planned.files)
            before = _checksums(probe)
            for function in functions:  # it may also draw random numbers while it is loaded
                function.code.unload()
            functions[0].signature()  # says so if the file can no longer be loaded
            if all(_checksums(probe) == before for _ in range(_REPEATS)):
                names = " or ".join(dict.fromkeys(function.label for function in functions))
                raise _changed(f"what {names} returns has changed")
            break
    check_files(functions, planned.files)
    _trace(_dependencies(functions), _TRACED_SECONDS)
