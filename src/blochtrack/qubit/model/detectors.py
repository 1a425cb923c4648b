"""The detectors that can watch a qubit, and the readout cavity of a dispersive one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from blochtrack.support import checks, wording
from blochtrack.support.errors import InputError


@dataclass(frozen=True)
class Cavity:
    """A readout cavity that is driven on resonance.

    Its detector's tau_meas and eta are those of the filled cavity and an undriven qubit.

    Args:
        linewidth: κ, the angular rate at which the cavity loses energy.
        chi: the dispersive shift. The cavity's frequency is ±chi for the two states.
        start: when the tone comes on, counted from a shot's first tracked sample.

    Example:
        >>> Cavity(linewidth=10, chi=1.5)
        Cavity(linewidth=10.0, chi=1.5, start=0.0)
    """

    linewidth: float
    chi: float = 0.0
    start: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(
            linewidth=checks.positive("linewidth", self.linewidth),
            chi=checks.finite("chi", self.chi),
            start=checks.finite("start", self.start),
        )


@dataclass(frozen=True)
class Detector:
    """A linear detector of the spin along `axis`, with record u = n·r + √tau_meas ξ.

    Args:
        axis: "x", "-z" and so on, or three numbers, which are normalised.
        tau_meas: the time in which the signal-to-noise ratio reaches 1.
        eta: the efficiency. The ensemble dephases at Γ = 1 / (2 eta tau_meas).
        phase_backaction: κ = K S / Δu. The state rotates about the axis at the rate κ u / tau_meas.
        name: the detector's column in a record. `Setup` names an unnamed one.
        cavity: a `Cavity` between the qubit and the record, unless that is fast enough to ignore.

    Example:
        >>> Detector("z", tau_meas=0.5, eta=0.5).gamma
        1.0
    """

    kind: ClassVar[str] = "dispersive"

    axis: Sequence[float] | str
    tau_meas: float = 1.0
    eta: float = 1.0
    phase_backaction: float = 0.0
    name: str = ""
    cavity: Cavity | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            axis=checks.unit_axis("axis", self.axis),
            tau_meas=checks.positive("tau_meas", self.tau_meas),
            eta=checks.efficiency("eta", self.eta),
            phase_backaction=checks.finite("phase_backaction", self.phase_backaction),
            name=str(self.name).strip(),
        )
        if not isinstance(self.cavity, Cavity | None):
            raise InputError(
                f"cavity must be a Cavity, such as Cavity(10, 1.5), not {self.cavity!r}."
            )
        if self.cavity and self.phase_backaction:
            raise InputError(
                f"phase_backaction = {self.phase_backaction:g} does not go with a cavity, which is "
                "read in the quadrature of its signal. Remove one of them."
            )
        max_eta = 1 / (1 + self.phase_backaction * self.phase_backaction)
        if self.eta > max_eta * (1 + 1e-12):
            raise InputError(
                f"eta = {self.eta} with phase_backaction = {self.phase_backaction} needs a "
                f"negative dephasing gamma. Lower eta to {wording.at_most(max_eta)} or less, or "
                "lower phase_backaction."
            )

    @classmethod
    def from_response(
        cls,
        axis: Sequence[float] | str,
        delta_u: float,
        spectral_density: float,
        k: float = 0.0,
        gamma: float = 0.0,
        name: str = "",
    ) -> Self:
        """A detector in the paper's terms: response Δu, one-sided noise S, K and dephasing γ.

        Args:
            axis: as for a `Detector`.
            delta_u: the difference Δu between the signals of the two states.
            spectral_density: the one-sided density S of the noise.
            k: the classical back-action K.
            gamma: the rate γ of the dephasing that leaves no trace in the record.
            name: the detector's column in a record.

        Returns:
            The `Detector` with the same physics.

        Example:
            >>> Detector.from_response("z", delta_u=2, spectral_density=2, gamma=0.5).eta
            0.5
        """
        delta_u = checks.positive("delta_u", delta_u)
        spectral_density = checks.positive("spectral_density", spectral_density)
        if checks.finite("gamma", gamma) < 0:
            raise InputError(f"gamma must be 0 or more, not {gamma!r}: it is a dephasing rate.")
        tau_meas = 2 * spectral_density / delta_u**2
        kappa = checks.finite("k", k) * spectral_density / delta_u
        eta = 1 / (1 + kappa * kappa + 2 * float(gamma) * tau_meas)
        return cls(axis, tau_meas, eta, kappa, name)

    @property
    def gamma(self) -> float:
        """The part of the dephasing that leaves no trace in the record."""
        return max(1 / self.eta - 1 - self.phase_backaction**2, 0.0) / (2 * self.tau_meas)


@dataclass(frozen=True)
class Fluorescence:
    """Homodyne detection of one quadrature of the emitted field, with record u = n·r + √tau_meas ξ.

    Its tau_meas is 1 / (eta γ↓), so it follows from the setup. Heterodyne detection with the
    efficiency η is two of these, on x and y, with eta = η / 2 each.

    Args:
        axis: the quadrature, in the xy plane.
        eta: the fraction of the emission that it collects.
        name: the detector's column in a record.

    Example:
        >>> Fluorescence("y", eta=0.2).axis
        (0.0, 1.0, 0.0)
    """

    kind: ClassVar[str] = "fluorescence"
    phase_backaction: ClassVar[float] = 0.0
    cavity: ClassVar[None] = None

    axis: Sequence[float] | str = "x"
    eta: float = 1.0
    name: str = ""

    def __post_init__(self) -> None:
        x, y, z = checks.unit_axis("axis", self.axis)
        if abs(z) > 1e-12:
            raise InputError(
                f"axis {self.axis!r} is off the equator, but the axis of fluorescence is a "
                "quadrature. Give x, y or [cos φ, sin φ, 0]."
            )
        vars(self).update(
            axis=(x, y, 0.0), eta=checks.efficiency("eta", self.eta), name=str(self.name).strip()
        )


AnyDetector = Detector | Fluorescence
KINDS: dict[str, type[AnyDetector]] = {model.kind: model for model in (Detector, Fluorescence)}
