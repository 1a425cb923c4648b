"""A qubit and its detectors, as plain frozen data. All times are in one unit of your choice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from blochtrack import checks
from blochtrack.checks import AXES
from blochtrack.errors import InputError
from blochtrack.model.detectors import Detector

MAX_DETECTORS = 6


def _named(detectors: Sequence[Detector]) -> tuple[Detector, ...]:
    """Call an unnamed detector ux, uy or uz after its axis if that is unique, else u1, u2, ..."""
    by_axis: dict[object, str] = {axis: f"u{letter}" for letter, axis in AXES.items()}
    wishes = [detector.name or by_axis.get(detector.axis) for detector in detectors]
    names = [
        detector.name or (wish if wish and wishes.count(wish) == 1 else f"u{number}")
        for number, (detector, wish) in enumerate(zip(detectors, wishes, strict=True), 1)
    ]
    folded = [name.casefold() for name in names]
    for name in names:
        if folded.count(name.casefold()) > 1:
            raise InputError(f"Two detectors are named '{name}'. Give each its own name.")
        if name.casefold() in ("t", "time", "shot"):
            raise InputError(f"'{name}' names another column of a record. Rename the detector.")
    return tuple(replace(d, name=name) for d, name in zip(detectors, names, strict=True))


@dataclass(frozen=True)
class Setup:
    """A qubit under up to six detectors.

    Args:
        detectors: in the order of a record's last axis.
        rabi: the angular frequency Ω of a drive or detuning, dr/dt = Ω × r.
        t1: the time of relaxation towards z = -1, or None.
        t_phi: the time in which pure dephasing damps x and y, or None.
    """

    detectors: Sequence[Detector] = ()
    rabi: Sequence[float] = (0.0, 0.0, 0.0)
    t1: float | None = None
    t_phi: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.detectors, Sequence) or not all(
            isinstance(detector, Detector) for detector in self.detectors
        ):
            raise InputError(f"detectors must be a list of Detector, not {self.detectors!r}.")
        if len(self.detectors) > MAX_DETECTORS:
            raise InputError(
                f"A setup has at most {MAX_DETECTORS} detectors, not {len(self.detectors)}. "
                "Merge those on one axis: their rates 1/tau_meas add."
            )
        vars(self).update(detectors=_named(self.detectors), rabi=checks.vector("rabi", self.rabi))
        for name in ("t1", "t_phi"):
            time = getattr(self, name)
            vars(self)[name] = None if time in (None, math.inf) else checks.positive(name, time)

    @classmethod
    def isotropic(cls, eta: float = 1.0, tau_meas: float = 1.0) -> Self:
        """The paper's setup: identical detectors ux, uy and uz."""
        return cls([Detector(axis, tau_meas, eta) for axis in AXES])

    @property
    def names(self) -> list[str]:
        return [detector.name for detector in self.detectors]


def setup_from_dict(fields: dict[str, Any]) -> Setup:
    """The inverse of `dataclasses.asdict`."""
    fields = fields | {"detectors": [Detector(**d) for d in fields["detectors"]]}
    return Setup(**fields)


def check_setup(setup: object) -> None:
    if not isinstance(setup, Setup):
        raise InputError(f"setup must be a Setup, such as Setup.isotropic(0.5), not {setup!r}.")


def is_isotropic(setup: Setup) -> bool:
    """Whether this is the paper's setup in any orientation, for which exact results exist."""
    if len(setup.detectors) != 3 or any(setup.rabi) or setup.t1 or setup.t_phi:
        return False
    return all(
        abs(np.asarray(a.axis) @ np.asarray(b.axis)) < 1e-12
        and math.isclose(a.tau_meas, b.tau_meas, rel_tol=1e-12)
        and math.isclose(a.eta, b.eta, rel_tol=1e-12)
        and a.phase_backaction == b.phase_backaction == 0
        for a, b in combinations(setup.detectors, 2)
    )
