"""A qubit and its detectors, as plain frozen data. All times are in one unit of your choice."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from blochtrack.qubit.model.detectors import KINDS, AnyDetector, Cavity, Detector, Fluorescence
from blochtrack.qubit.model.noise import LEAKAGE, Leakage, Noise, check_noise, from_fields
from blochtrack.qubit.model.pulses import Pulse
from blochtrack.support import checks
from blochtrack.support.checks import AXES
from blochtrack.support.errors import InputError, located

MAX_DETECTORS = 6
MAX_PULSES = 1000


def _name_detectors(detectors: Sequence[AnyDetector]) -> tuple[AnyDetector, ...]:
    """Call an unnamed detector ux, uy or uz after its axis if that is unique, else u1, u2, ..."""
    by_axis: dict[object, str] = {axis: f"u{letter}" for letter, axis in AXES.items()}
    preferred = [detector.name or by_axis.get(detector.axis) for detector in detectors]
    names = [
        detector.name or (choice if choice and preferred.count(choice) == 1 else f"u{number}")
        for number, (detector, choice) in enumerate(zip(detectors, preferred, strict=True), 1)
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
        t1: the time of relaxation towards z = 2 * excited_population - 1, or None.
        t_phi: the time in which pure dephasing damps x and y, or None.
        excited_population: the probability of z = +1 to which the qubit relaxes.
        pulses: further drives, which may overlap.
        noise: for each noisy name a `Noise`, a dict of its fields, or a list of those. The names
            are rabi.x, rabi.y, rabi.z, offset, detectors.NAME.offset, rate_up and rate_down.
        leakage: a `Leakage` or a dict of its fields, or None.

    Example:
        >>> Setup([Detector("z", tau_meas=0.6, eta=0.4)], rabi=(0, 5, 0), t1=60).names
        ['uz']
    """

    detectors: Sequence[AnyDetector] = ()
    rabi: Sequence[float] = (0.0, 0.0, 0.0)
    t1: float | None = None
    t_phi: float | None = None
    excited_population: float = 0.0
    pulses: Sequence[Pulse] = ()
    noise: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    leakage: Leakage | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.detectors, Sequence) or not all(
            isinstance(detector, AnyDetector) for detector in self.detectors
        ):
            raise InputError(
                f"detectors must be a list of Detector or Fluorescence, not {self.detectors!r}."
            )
        if len(self.detectors) > MAX_DETECTORS:
            raise InputError(
                f"A setup has at most {MAX_DETECTORS} detectors, not {len(self.detectors)}. "
                "Merge those on one axis: their rates 1/tau_meas add."
            )
        vars(self).update(
            detectors=_name_detectors(self.detectors), rabi=checks.vector("rabi", self.rabi)
        )
        for name in ("t1", "t_phi"):
            time = getattr(self, name)
            vars(self)[name] = None if time in (None, math.inf) else checks.positive(name, time)
        if not isinstance(self.pulses, Sequence) or not all(
            isinstance(p, Pulse) for p in self.pulses
        ):
            raise InputError(f"pulses must be a list of Pulse, not {self.pulses!r}.")
        if len(self.pulses) > MAX_PULSES:
            raise InputError(
                f"A setup has at most {MAX_PULSES} pulses, not {len(self.pulses)}. Merge some."
            )
        population = checks.fraction("excited_population", self.excited_population)
        vars(self).update(excited_population=population, pulses=tuple(self.pulses))
        self._check_fluorescence()
        if len(names := [d.name for d in self.detectors if d.cavity]) > 1:
            raise InputError(
                f"the detectors {' and '.join(names)} each have a cavity, and the limit is one. "
                "Keep the slowest, and remove the others."
            )
        vars(self)["noise"] = check_noise(self.noise, self.names)
        if self.leakage is not None:
            self._check_leakage()

    def _check_leakage(self) -> None:
        with located(LEAKAGE):
            vars(self)["leakage"] = from_fields(Leakage, self.leakage)
            if self.cavity:
                raise InputError(
                    "the model has no field for a cavity whose qubit has leaked. Remove the "
                    "leakage or the cavity."
                )

    def _check_fluorescence(self) -> None:
        etas = {d.name: d.eta for d in self.detectors if isinstance(d, Fluorescence)}
        if etas and not self.decay:
            remedy = "Lower excited_population below 1." if self.t1 else "Give a finite t1."
            raise InputError(
                f"detector '{next(iter(etas))}' collects fluorescence, but the qubit never "
                f"emits. {remedy}"
            )
        if sum(etas.values()) > 1 + 1e-12:
            raise InputError(
                f"the efficiencies eta of the fluorescence, {etas}, add up to "
                f"{sum(etas.values()):.10g}, which is more than 1. For heterodyne detection, "
                "give each quadrature half the efficiency."
            )

    @classmethod
    def isotropic(cls, eta: float = 1.0, tau_meas: float = 1.0) -> Self:
        """The paper's setup: identical detectors ux, uy and uz.

        Args:
            eta: the efficiency of each.
            tau_meas: the measurement time of each.

        Returns:
            A `Setup` without drive or relaxation.

        Example:
            >>> Setup.isotropic(eta=0.5).names
            ['ux', 'uy', 'uz']
        """
        return cls([Detector(axis, tau_meas, eta) for axis in AXES])

    @property
    def names(self) -> list[str]:
        return [detector.name for detector in self.detectors]

    @property
    def cavity(self) -> Cavity | None:
        return next((d.cavity for d in self.detectors if d.cavity), None)

    def without_cavity(self) -> Self:
        """The same setup in the bad-cavity limit, in which the cavity is infinitely fast."""
        return replace(
            self,
            detectors=[
                replace(d, cavity=None) if isinstance(d, Detector) else d for d in self.detectors
            ],
        )

    @property
    def terms(self) -> list[tuple[str, Noise]]:
        """Each term of the noise, with the name that it acts on."""
        return [(name, term) for name, terms in self.noise.items() for term in terms]

    @property
    def leaks(self) -> bool:
        return bool(self.leakage and self.leakage.rate)

    @property
    def is_noisy(self) -> bool:
        """Whether it has leakage, or noise of a size above 0."""
        return self.leaks or any(term.size for _, term in self.terms)

    @property
    def noise_moves_state(self) -> bool:
        """Whether it has leakage, or noise on anything but an offset."""
        return self.leaks or any(
            term.size and not name.endswith("offset") for name, term in self.terms
        )

    @property
    def path_names(self) -> list[str]:
        """The keys of `Simulation.noise` and `Tracking.noise`."""
        return [*self.noise, *([LEAKAGE] if self.leakage else [])]

    def without_noise(self) -> Self:
        """The same setup with constant parameters and no leakage."""
        return replace(self, noise={}, leakage=None) if self.path_names else self

    def later(self, time: float) -> Self:
        """The same experiment, on a clock that starts that much later."""
        pulses = [replace(p, start=p.start - time, stop=p.stop - time) for p in self.pulses]
        detectors = [
            replace(d, cavity=replace(d.cavity, start=d.cavity.start - time))
            if isinstance(d, Detector) and d.cavity
            else d
            for d in self.detectors
        ]
        return replace(self, detectors=detectors, pulses=pulses)

    @property
    def decay(self) -> float:
        """The rate γ↓ of emission."""
        return (1 - self.excited_population) / self.t1 if self.t1 else 0.0

    @cached_property
    def tau_meas(self) -> tuple[float, ...]:
        """The measurement time of each detector, whatever its kind."""
        return tuple(
            d.tau_meas if isinstance(d, Detector) else 1 / (d.eta * self.decay)
            for d in self.detectors
        )


def cross_matrix(vector: object) -> np.ndarray:
    """The 3×3 matrix of r → vector × r."""
    x, y, z = np.asarray(vector)
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def dephasing_matrix(axis: object, rate: float) -> np.ndarray:
    """The 3×3 generator that damps the part of r across a unit axis at that rate."""
    n = np.asarray(axis)
    return rate * (np.outer(n, n) - np.eye(3))


def qubit_generator(setup: Setup) -> np.ndarray:
    """The Bloch equations: the 4×4 Lindblad generator on (x, y, z, 1), without the detectors.

    The simulator, the filters and the exact results all take the qubit's dynamics from here.
    """
    relaxation = 1 / setup.t1 if setup.t1 else 0.0
    pure_dephasing = 1 / setup.t_phi if setup.t_phi else 0.0
    matrix = np.zeros((4, 4))
    matrix[:3, :3] = cross_matrix(setup.rabi)
    matrix[:3, :3] += dephasing_matrix((0, 0, 1), relaxation / 2 + pure_dephasing)
    matrix[2, 2:] -= relaxation, relaxation * (1 - 2 * setup.excited_population)
    return matrix


def setup_to_dict(setup: Setup) -> dict[str, Any]:
    """The setup as the plain values that a setup file holds."""

    def to_dict(part: Any) -> dict[str, Any]:
        return {k: v for k, v in asdict(part).items() if v or k not in ("cavity", "shape")}

    def stated(part: Any) -> dict[str, Any]:
        return {key: value for key, value in vars(part).items() if value is not None}

    values = {field.name: getattr(setup, field.name) for field in dataclasses.fields(Setup)}
    detectors = [{"kind": d.kind} | to_dict(d) for d in setup.detectors]
    values |= {"detectors": detectors, "pulses": tuple(map(to_dict, setup.pulses))}
    del values["noise"], values["leakage"]
    if setup.noise:
        values["noise"] = {
            name: stated(terms[0]) if len(terms) == 1 else list(map(stated, terms))
            for name, terms in setup.noise.items()
        }
    if setup.leakage:
        values["leakage"] = stated(setup.leakage)
    return values


def setup_from_dict(fields: dict[str, Any]) -> Setup:
    detectors = []
    for given in map(dict, fields["detectors"]):
        given |= {"cavity": Cavity(**given["cavity"])} if "cavity" in given else {}
        detectors.append(KINDS[given.pop("kind")](**given))
    fields = fields | {"detectors": detectors, "pulses": [Pulse(**p) for p in fields["pulses"]]}
    return Setup(**fields)


def check_setup(setup: object) -> None:
    if not isinstance(setup, Setup):
        raise InputError(f"setup must be a Setup, such as Setup.isotropic(0.5), not {setup!r}.")


def is_isotropic(setup: Setup) -> bool:
    """Whether this is the paper's setup in any orientation, for which exact results exist."""
    if len(setup.detectors) != 3 or setup.pulses or qubit_generator(setup).any():
        return False
    return not (setup.cavity or setup.is_noisy) and all(
        abs(np.asarray(a.axis) @ np.asarray(b.axis)) < 1e-12
        and math.isclose(min(setup.tau_meas), max(setup.tau_meas), rel_tol=1e-12)
        and math.isclose(a.eta, b.eta, rel_tol=1e-12)
        and a.phase_backaction == b.phase_backaction == 0
        for a, b in combinations(setup.detectors, 2)
    )
