"""What the checks look at: the residuals of a model, and a better model if the scores find one."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.fit.estimation.score_tests import ScoreTests
from blochtrack.lab.likelihood.jumps import is_qnd
from blochtrack.qubit.model import Detector
from blochtrack.qubit.simulation.modulation import needs_engine

_WIDE_FOR_A_DRIVE = 1  # the frequency of an oscillation is the last thing to be biased
_SCORED_IN_TRACKING = 80_000  # samples, so that the tests cost less than tracking a large record
_FEWEST_SCORED = 2000  # samples; with fewer, a score is far from normal


def listed(values: Iterable[float]) -> str:
    """Write numbers as a list."""
    return ", ".join(f"{value:.3g}" for value in values)


class Diagnostics(Residuals):
    @property
    def notes(self) -> list[str]:
        """Give what the checks had to leave out."""
        if self.is_exact:
            return []
        but = " but the drive" if self.coarseness <= _WIDE_FOR_A_DRIVE else ""
        return [f"The samples are too wide to look for hum, or to test any stated value{but}."]

    @cached_property
    def score_tests(self) -> ScoreTests | None:
        """Score the stated values, unless the likelihood is too rough or the record too short."""
        if not self.origin or self.count < _FEWEST_SCORED:
            return None
        problem, model, data = self.origin
        if not self.is_exact:
            stated = problem.stated()
            if self.coarseness > _WIDE_FOR_A_DRIVE or not stated.where("rabi"):
                return None
            problem = problem.freeing(stated.without(stated.where("rabi")))
        is_small = self.is_fitted or data.count <= _SCORED_IN_TRACKING
        data = data if is_small else problem.data(_SCORED_IN_TRACKING, model)
        return ScoreTests(
            problem,
            model,
            replace(data, screen=self.screen()),
        )

    @cached_property
    def alternative(self) -> "Diagnostics | None":
        """Give the same shots under the better model that the score tests find, if they do."""
        if not (self.origin and self.score_tests and (better := self.score_tests.alternative())):
            return None
        return Diagnostics.of(better[0], better[1], self.origin.data, self.is_fitted)

    def noisier(self, k: int, factor: float) -> "Diagnostics":
        """Give the same shots under a detector whose noise has that many times the variance."""
        detectors = list(self.setup.detectors)
        own = replace(detectors[k], eta=detectors[k].eta / factor)
        detectors[k] = (
            replace(own, tau_meas=own.tau_meas * factor) if isinstance(own, Detector) else own
        )
        return replace(self, setup=replace(self.setup, detectors=detectors))

    def can_free(self, key: str, k: int | None = None) -> bool:
        """Tell whether this is a fit that has such a parameter, and has not freed it yet."""
        problem = self.origin.problem if self.origin and self.is_fitted else None
        return bool(problem and problem.table.where(key, k) and not problem.free.where(key, k))

    @property
    def can_have_other_noise(self) -> bool:
        """Tell whether these are jumps under one detector, which an emission can describe."""
        is_plain = not (needs_engine(self.setup) or self.is_discrete)
        return len(self.noise) == 1 and is_qnd(self.setup) and is_plain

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
