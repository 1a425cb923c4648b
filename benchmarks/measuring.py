"""Timing on one core, and the table of ratios."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

OUTPUT = Path(__file__).parent / "output"


class Ratio(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def line(self) -> str:
        low, high = self.at_least, self.at_most
        target = ", ".join(
            f"{sign} {x:g}" for sign, x in (("≥", low), ("≤", high)) if x is not None
        )
        is_met = (low is None or self.value >= low) and (high is None or self.value <= high)
        target = target and f"{target:8} {'met' if is_met else 'MISSED'}"
        value = f"{self.value:.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{self.name:72} {value:>6}   {target}"


@contextmanager
def one_core() -> Iterator[None]:
    """Threads and processes that start inside stay on that core. Only Linux can pin them."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def best_seconds(rounds: int, **functions: Callable[[], object]) -> dict[str, float]:
    """The functions take turns, so that a busy spell of the machine hits them all."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(min, zip(*times, strict=True)), strict=True))


def command(folder: Path, *arguments: str) -> tuple[float, float, str]:
    """The seconds, peak gigabytes and output of `blochtrack`."""
    script = (
        "import atexit, runpy; atexit.register(lambda: print(open('/proc/self/status').read()));"
        "runpy.run_module('blochtrack', run_name='__main__')"
    )
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr
    peak = int(done.stdout.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return time.perf_counter() - start, peak, done.stdout
