"""The progress of long work. It is silent unless its caller has asked to show it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN = ContextVar("shown", default=False)
_WIDTH = 30  # of a bar in a notebook
_QUIET_SECONDS = 5  # off a terminal, between two lines


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    token = _SHOWN.set(wanted)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def _text_bar(name: str, total: float) -> Iterator[Callable[[float], None]]:
    """Draw a bar that a notebook can show without widgets, and wipe it at the end."""
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        share = min(done / total, 1)
        print(f"\r{name} {'━' * round(_WIDTH * share):·<{_WIDTH}} {share:4.0%}", end="", flush=True)

    advance(0)
    try:
        yield advance
    finally:
        print("\r" + " " * (len(name) + _WIDTH + 6), end="\r", flush=True)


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
    elif "ipykernel" in sys.modules:
        with shown(False), _text_bar(name, total) as advance_bar:
            yield advance_bar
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
