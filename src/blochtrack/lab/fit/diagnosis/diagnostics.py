"""What the checks look at: the residuals of a model."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.jumps import coarseness, has_two_levels, only_jumps
from blochtrack.qubit.model import Detector, Setup

_WIDE_FOR_A_DRIVE = 1  # the frequency of an oscillation is the last thing to be biased
_LEFT = 0.2  # of a line's amplitude, as an rms; eight phases miss up to 0.28, and 0.16 on average
_FEWEST_SCORED = 2000  # samples; with fewer, a score is far from normal


def listed(values: Iterable[float]) -> str:
    """Write numbers as a list."""
    return ", ".join(f"{value:.3g}" for value in values)


def can_be_scored(setup: Setup, data: Data) -> bool:
    """Tell whether the likelihood is smooth and the record long enough for score tests."""
    return data.count >= _FEWEST_SCORED and coarseness(setup, data.dt) <= _WIDE_FOR_A_DRIVE


class Diagnostics(Residuals):
    @property
    def notes(self) -> list[str]:
        """Give what the checks had to leave out."""
        if self.is_exact:
            return []
        but = " but the drive" if self.coarseness <= _WIDE_FOR_A_DRIVE else ""
        return [f"The samples are too wide to look for hum, or to test any stated value{but}."]

    def noisier(self, k: int, factor: float) -> "Diagnostics":
        """Give the same shots under a detector whose noise has that many times the variance."""
        detectors = list(self.setup.detectors)
        detector = replace(detectors[k], eta=detectors[k].eta / factor)
        detectors[k] = (
            replace(detector, tau_meas=detector.tau_meas * factor)
            if isinstance(detector, Detector)
            else detector
        )
        return replace(self, setup=replace(self.setup, detectors=detectors))

    def can_free(self, key: str, k: int | None = None) -> bool:
        """Tell whether this is a fit that has such a parameter, and has not freed it yet."""
        problem = self.origin.problem if self.origin and self.is_fitted else None
        return bool(problem and problem.table.where(key, k) and not problem.free.where(key, k))

    @property
    def can_have_other_noise(self) -> bool:
        """Tell whether these are jumps under one detector, which an emission can describe."""
        return has_two_levels(self.setup) and only_jumps(self.setup) and not self.is_discrete

    def left_by_lines(self, low: float = 0.0, high: float = math.inf) -> float:
        """Give the rms that the few hidden phases of the lines in that band may miss."""
        lines = (term for _, term in self.setup.terms if term.kind == "line")
        sizes = [x.size for x in lines if low <= x.angular_frequency / math.tau <= high]
        return _LEFT * max(sizes, default=0)

    def names(self, detectors: np.ndarray | list[int]) -> str:
        """Name the detectors that are given by a mask or by their numbers."""
        return ", ".join(np.array(self.setup.names)[detectors])

    def misfit(self, code: str, detectors: np.ndarray | list[int], advice: str) -> Finding:
        """Give a finding that a calibration would mend."""
        if not self.is_fitted:
            advice += " `blochtrack fit` calibrates the setup from the record itself."
        return Finding(
            code, f"The model does not fit {self.names(detectors)}: {advice}", misfit=True
        )
