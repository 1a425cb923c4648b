"""The progress of long work. It is silent unless a command has asked to show it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN = ContextVar("shown", default=False)
_QUIET_SECONDS = 5  # off a terminal, between two lines


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    token = _SHOWN.set(wanted)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def task(name: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes each further amount of work. Tasks inside it stay silent."""
    if not _SHOWN.get():
        yield lambda amount: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with shown(False), Progress(console=Console(stderr=True), transient=True) as bar:
            number = bar.add_task(name, total=total)
            yield lambda amount: bar.advance(number, amount)
    else:
        done, last = 0.0, time.monotonic()

        def advance(amount: float) -> None:
            nonlocal done, last
            before, done = done, done + amount
            if (
                10 * done // total > 10 * before // total
                and time.monotonic() - last > _QUIET_SECONDS
            ):
                print(f"{name}: {min(done / total, 1):.0%}", file=sys.stderr)
                last = time.monotonic()

        with shown(False):
            yield advance
