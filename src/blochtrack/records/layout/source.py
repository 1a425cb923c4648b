"""What every layout provides: raw values by shot and sample."""

from abc import ABC, abstractmethod

import numpy as np

from blochtrack.records.contents import Contents
from blochtrack.records.options import named


def to_skip() -> str:
    return f"To count such samples as not seen, give {named('missing')} skip."


class Source(ABC):
    lengths: np.ndarray  # of each shot
    labels: np.ndarray  # of each shot, for the output's column `shot`
    starts: np.ndarray  # the file's time of each shot's first sample
    dt: float | None = None  # in the file's unit, if it has times
    stride = 1  # of a slice along the time, where the option `dt` is the width before it
    blanks: tuple[float, ...] = ()  # what is read where nothing was written
    swept: tuple[str, ...] = ()  # the axes that are sweeps, and were taken for shots or the time
    is_along_shots = False  # whether the axis that was taken for the time is named as shots are
    channels: list[str]
    paired: list[bool]  # whether each channel has I and Q
    notes: list[str]  # what the reader had to assume
    contents: Contents
    roles: dict[str, str]  # what became of each variable and attribute, by its name
    extras: dict[str, np.ndarray]  # each shot's values of `prepared` and the like, by their names

    @property
    def dtype(self) -> type:
        return complex if any(self.paired) else float

    @abstractmethod
    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        """An array [shot, sample, channel] from each shot's sample `first` on.

        Whatever lies before a shot's start or past its end is arbitrary.
        """

    @abstractmethod
    def place(self, shot: int, sample: int, channel: int) -> tuple[str, str]:
        """Where a user finds that value in the file, and why it is missing if the file says."""

    def fault(self, shot: int, sample: int, channel: int, value: complex) -> str:
        """The message for a value that is no signal."""
        place, why = self.place(shot, sample, channel)
        shown = "empty or NaN" if np.isnan(value) else f"{value:g}"
        advice = (
            f"the value is {shown}. Mend it, end the shot before it or set {named('t_stop')}. If "
            f"an array's shots are padded with NaN, give {named('lengths')} as nan."
        )
        return f"{place}: {why or advice} {to_skip()}"
