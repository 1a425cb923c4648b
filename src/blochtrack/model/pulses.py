"""A drive that is on for a while."""

from collections.abc import Sequence
from dataclasses import dataclass

from blochtrack import checks, wording
from blochtrack.errors import InputError


@dataclass(frozen=True)
class Pulse:
    """It adds `rabi` to the setup's drive from `start` until `stop`.

    Times count from a shot's first tracked sample, and need not fall on samples.
    """

    start: float
    stop: float
    rabi: Sequence[float]

    def __post_init__(self) -> None:
        start, stop = checks.finite("start", self.start), checks.finite("stop", self.stop)
        if stop < start:
            shown = wording.apart(stop, start)
            raise InputError(
                f"the pulse stops at {shown[0]}, before it starts at {shown[1]}. stop is a time, "
                "not a duration: raise it."
            )
        vars(self).update(start=start, stop=stop, rabi=checks.vector("rabi", self.rabi))
