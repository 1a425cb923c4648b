"""The time that a group of short jobs asks a cluster for.

Snakemake adds up the members' whole minutes, so each would bring its own allowance for compiling.
This reads its internals. If those have changed, the sum stands, which is only too generous.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any


def take_minutes_from(minutes: Callable[[Sequence[Any]], int | None]) -> None:
    with suppress(ImportError, AttributeError):
        from snakemake.jobs import GroupJob

        summed = vars(GroupJob)["resources"].fget

        def resources(group: Any) -> Any:
            with suppress(AttributeError, LookupError, TypeError):
                is_new = group._resources is None
                if is_new and summed(group) and (own := minutes(list(group.jobs))):
                    group._resources["runtime"] = own
            return summed(group)

        setattr(GroupJob, "resources", property(resources))  # noqa: B010
