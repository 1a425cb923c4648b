"""The cavity through which a dispersive detector may see the qubit."""

from dataclasses import dataclass

from blochtrack import checks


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
