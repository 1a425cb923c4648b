"""Sharing work over threads, so that no result depends on their number.

Each call starts its own threads and joins them, so calls from several threads and from forked
processes share nothing. The kernels release the interpreter's lock.
"""

import math
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from blochtrack import checks

Item = TypeVar("Item")
Result = TypeVar("Result")
RESERVED = "BLOCHTRACK_CORES"  # the variable in which a pipeline job states what its rule reserves
_LOCAL = threading.local()


class _Stopped(Exception):
    """Another thread of the same call has failed, or has been interrupted."""


def allowed_cores() -> int:
    """By the affinity, Slurm, a container's quota and the pipeline."""
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    limits += [int(text) for text in (slurm, os.environ.get(RESERVED, "")) if text.isdecimal()]
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return max(min(limits), 1)


def count_threads(threads: Any, name: str = "threads") -> int:
    cores = allowed_cores()
    return cores if threads is None else min(checks.whole(name, threads), cores)


def checkpoint() -> None:
    """Long work calls this often, so that Ctrl-C ends all threads."""
    if (stop := getattr(_LOCAL, "stop", None)) and stop.is_set():
        raise _Stopped


def each(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """The results in the items' order. The calling thread takes part."""
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    # Neighbouring items write to the same fresh pages, for which two threads would wait in turn.
    size = max(len(items) // (16 * threads), 1)
    pending, stop = iter(range(0, len(items), size)), threading.Event()
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        outer, _LOCAL.stop, number = getattr(_LOCAL, "stop", None), stop, -1
        try:
            for first in pending:
                for number in range(first, min(first + size, len(items))):
                    checkpoint()
                    results[number] = function(items[number])
        except _Stopped:
            pass
        except BaseException as error:
            errors[number] = error
            stop.set()
        finally:
            _LOCAL.stop = outer

    helpers = [threading.Thread(target=work) for _ in range(min(threads, len(items)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    finally:
        stop.set()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]
