"""What every reader of a file provides: raw values by shot and sample."""

from abc import ABC, abstractmethod

import numpy as np

from blochtrack.errors import InputError

MAX_SHOTS = 50_000_000
MAX_SAMPLES = 2 * 10**10  # of all shots together
TIME_NAMES, SHOT_NAMES = ("t", "time", "times"), ("shot",)


def check_size(shots: int, samples: float) -> None:
    if shots > MAX_SHOTS or samples > MAX_SAMPLES:
        raise InputError(
            f"{shots} shots with {samples:.3g} samples in all are past the limits of {MAX_SHOTS} "
            f"shots and {MAX_SAMPLES:.0e} samples. Split the file."
        )


class Source(ABC):
    lengths: np.ndarray  # of each shot
    labels: np.ndarray  # of each shot, for the output's column `shot`
    starts: np.ndarray  # the file's time of each shot's first sample
    dt: float | None = None  # in the file's unit, if it has times
    notes: list[str]  # what the reader had to assume

    @abstractmethod
    def read(self, shots: range, first: np.ndarray, count: int) -> np.ndarray:
        """A new array [shot, sample, detector] from each shot's sample `first` on.

        Whatever lies past a shot's end is arbitrary.
        """

    @abstractmethod
    def place(self, shot: int, sample: int, detector: int) -> str:
        """Where a user finds that value in the file."""
