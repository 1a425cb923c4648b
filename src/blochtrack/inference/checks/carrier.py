"""A signal that turns in the IQ plane, or that rides on a tone."""

import math
from collections.abc import Iterator

from blochtrack.inference import spectra
from blochtrack.inference.checks.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding

_MATTERS, _MISFIT = 0.2, 0.5  # amplitudes of what turns, in units of the signal
_TONE = 1.5  # amplitude of a line in real values, which no state could cause
_RAW_LINE = 3  # its height over the level beside it


def carrier_finding(frequency: float, misfit: bool = True) -> Finding:
    message = (
        "The signal turns in the IQ plane, or rides on a tone, at a frequency of about f = "
        f"{frequency:.4g}. "
        "Remove any constant offset, multiply the values by exp(-2πi f t), and fit those."
    )
    return Finding("carrier", message, misfit)


def check(d: Diagnostics) -> Iterator[Finding]:
    """The two quadratures of a shared channel may well turn, as a detuned qubit does."""
    if d.origin and d.origin.problem.record.shares_channel:
        return
    for k, plane in enumerate(d.planes):
        if plane.dtype.kind == "c":
            centred = (plane - plane[d.valid].mean()) * d.valid
            line = spectra.one_sided_line(centred, d.lengths)
            if line and (amplitude := math.sqrt(line.power)) > _MATTERS:
                yield carrier_finding(line.frequency / d.dt, amplitude > _MISFIT)
                return
        elif d.is_fitted and (own := d.spectra[k]):
            line = own.line(_RAW_LINE)
            if line and 2 * math.sqrt(line.power) * d.noise[k] > _TONE:
                yield carrier_finding(abs(line.frequency) / d.dt)
                return
