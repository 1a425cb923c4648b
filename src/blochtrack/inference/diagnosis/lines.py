"""A line in the spectrum of the innovations, such as mains hum."""

import math
from collections.abc import Iterator

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding

_HEIGHT = 2  # over the level beside it; less is a broad excess
_MATTERS, _MISFIT = 0.1, 0.25  # amplitudes, in units of the signal
_MISCALIBRATED = 2  # a factor in the variance beside the line, which another finding names
LINE_REMEDY = (
    "If it is hum or a spur, remove it at its source or with a notch filter. If it is the qubit's "
    "oscillation, state or free rabi."
)


def check(d: Diagnostics) -> Iterator[Finding]:
    """Look for a line in each detector's innovations."""
    for k, spectrum in enumerate(d.spectra if d.is_exact else ()):
        if spectrum and (line := spectrum.line(_HEIGHT)):
            rest = spectrum.power.mean() - 2 * line.power
            if not d.is_fitted and not 1 / _MISCALIBRATED < rest < _MISCALIBRATED:
                continue  # the filter cannot follow even the qubit's own line
            amplitude = 2 * math.sqrt(line.power / spectrum.power.mean()) * d.noise[k]
            if amplitude > _MATTERS:
                message = (
                    f"The innovations of {d.names([k])} have a line at the frequency "
                    f"{abs(line.frequency) / d.dt:.4g}, with {amplitude:.2g} times the signal's "
                    f"amplitude. {LINE_REMEDY}"
                )
                yield Finding("spectrum", message, amplitude > _MISFIT)
