"""Sharing work over threads, so that no result depends on their number.

Each call starts its own threads and joins them, so calls from several threads and from forked
processes share nothing. The kernels release the interpreter's lock.
"""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from blochtrack.support import checks

Item = TypeVar("Item")
Result = TypeVar("Result")
RESERVED = "BLOCHTRACK_CORES"  # the variable in which a pipeline job states what its rule reserves
_LOCAL = threading.local()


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
    """Long work calls this often, so that Ctrl-C or another thread's exception ends it."""
    if (stop := getattr(_LOCAL, "stop", None)) and stop.is_set():
        raise CancelledError


def each(function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Apply a function to all items on a pool of threads, and give the results in their order."""
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]
    # Neighbouring items write to the same fresh pages, for which two threads would wait in turn.
    size = max(len(items) // (16 * threads), 1)
    stop = threading.Event()

    def run_chunk(first: int) -> list[Result]:
        _LOCAL.stop = stop
        checkpoint()
        return [function(item) for item in items[first : first + size]]

    with ThreadPoolExecutor(threads) as pool:
        try:
            chunks = [pool.submit(run_chunk, first) for first in range(0, len(items), size)]
            finished, _ = wait(chunks, return_when=FIRST_EXCEPTION)
            return [result for chunk in chunks if chunk in finished for result in chunk.result()]
        finally:
            stop.set()
