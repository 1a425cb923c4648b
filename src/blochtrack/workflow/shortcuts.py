"""Two waits in Snakemake's own process that are a quarter of a small run, and achieve nothing.

Both shortcuts read its internals, and do nothing if those have changed.
"""

import sys
import threading
from contextlib import suppress
from typing import Any


def spare_pandas() -> None:
    """Snakemake imports pandas to see whether a param is a DataFrame. Before that, none can be."""
    with suppress(ImportError, AttributeError):
        from snakemake.persistence import PersistenceBase as Base

        with_pandas, without = Base._serialize_param_pandas, Base._serialize_param_builtin

        def serialize(self: Any, value: Any) -> Any:
            return (with_pandas if "pandas" in sys.modules else without)(self, value)

        setattr(Base, "_serialize_param_pandas", serialize)  # noqa: B010


def end_timers() -> None:
    """Its scheduler leaves a timer of a second running after the last job, which holds the exit."""
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer) and "JobScheduler" in repr(thread.function):
            thread.cancel()
