"""A drive that is on for a while."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from blochtrack.support import checks, wording
from blochtrack.support.errors import InputError

MAX_PARTS = 10_000


def check_shape(name: str, value: Any) -> tuple[float, ...]:
    if value is None:
        return ()
    if isinstance(value, str | dict) or not isinstance(value, Collection) or len(value) > MAX_PARTS:
        raise InputError(
            f"{name} must be a list of up to {MAX_PARTS} factors, such as [0.5, 1, 0.5], not "
            f"{str(value)[:60]}."
        )
    return tuple(checks.finite(name, factor) for factor in value)


@dataclass(frozen=True)
class Pulse:
    """A drive that is on for a while.

    Times count from a shot's first tracked sample, and need not fall on samples.

    Args:
        start: when it comes on.
        stop: when it goes off.
        rabi: the angular frequency Ω that it adds to the setup's drive.
        shape: a factor for each of as many equal parts of the pulse, unless it is rectangular.

    Example:
        >>> Pulse(start=0, stop=0.3, rabi=(0, 10, 0), shape=[0.5, 1, 0.5]).factor(0.05)
        0.5
    """

    start: float
    stop: float
    rabi: Sequence[float]
    shape: Sequence[float] = ()

    def __post_init__(self) -> None:
        start, stop = checks.finite("start", self.start), checks.finite("stop", self.stop)
        if stop < start:
            shown = wording.apart(stop, start)
            raise InputError(
                f"the pulse stops at {shown[0]}, before it starts at {shown[1]}. stop is a time, "
                "not a duration: raise it."
            )
        vars(self).update(start=start, stop=stop, rabi=checks.vector("rabi", self.rabi))
        vars(self)["shape"] = check_shape("shape", self.shape)

    def edges(self) -> list[float]:
        """The times at which its drive changes."""
        parts = len(self.shape) or 1
        length = self.stop - self.start
        return [*(self.start + length * part / parts for part in range(parts)), self.stop]

    def factor(self, time: float) -> float:
        """What `rabi` is multiplied by at that time."""
        if not self.start <= time < self.stop:
            return 0.0
        part = int((time - self.start) / (self.stop - self.start) * len(self.shape) + 1e-9)
        return self.shape[min(part, len(self.shape) - 1)] if self.shape else 1.0
