"""The progress of long work. It is silent unless its caller has asked to show it."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_SHOWN = ContextVar("shown", default=False)
_BAR = "{desc} {bar} {percentage:3.0f}% {elapsed}{postfix}"
_LINE = "{desc}: {percentage:.0f}% done{postfix}"


class _Lines:
    """For a log, in which a bar cannot be drawn over."""

    def write(self, text: str) -> None:
        if text.strip():
            with suppress(BrokenPipeError):  # tqdm would keep its lock for ever
                print(text.strip(), file=sys.stderr, flush=True)


def new_bar(name: str, total: float, first_line_after: float = 5) -> Any:
    """Give a tqdm bar. Into a log it writes a line for each tenth, from that many seconds on."""
    from tqdm import tqdm

    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        look: dict[str, Any] = {"bar_format": _BAR, "miniters": 0}
    else:
        look = {"bar_format": _LINE, "miniters": total / 10, "delay": first_line_after}
        look["file"] = _Lines()
    return tqdm(desc=name, total=total, leave=False, maxinterval=math.inf, **look)


@contextmanager
def shown(wanted: bool = True) -> Iterator[None]:
    token = _SHOWN.set(wanted)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def task(name: str, total: float) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes each further amount of work. Tasks inside it stay silent."""
    if not _SHOWN.get():
        yield lambda amount: None
        return
    with shown(False), new_bar(name, float(total)) as bar:
        yield lambda amount: bar.update(min(float(amount), total - bar.n))
