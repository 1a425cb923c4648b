"""A line in the spectrum of the innovations, such as mains hum."""

import math
from collections.abc import Iterator

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension
from blochtrack.lab.fit.estimation.significance import net_gain

_HEIGHT = 2  # over the level beside it; less is a broad excess
_MISCALIBRATED = 2  # a factor in the variance beside the line, which another finding names
LINE_REMEDY = (
    "If it is hum or a spur, remove it at its source or with a notch filter. If it is the qubit's "
    "oscillation, correct the drive."
)


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look for a line in each detector's innovations."""
    for k, spectrum in enumerate(d.spectra if d.is_exact and not d.is_discrete else ()):
        if not (spectrum and (line := spectrum.line(_HEIGHT))):
            continue
        rest = spectrum.power.mean() - 2 * line.power
        if not d.is_fitted and not 1 / _MISCALIBRATED < rest < _MISCALIBRATED:
            continue  # the filter cannot follow even the qubit's own line
        share = min(2 * line.power / spectrum.power.mean(), 0.99)
        size = math.sqrt(share) * d.noise[k]
        if gain := net_gain(-d.count / 2 * math.log1p(-share), d.count, 2, len(spectrum.power)):
            seen = (
                f"The innovations of {d.names([k])} have a line at the frequency "
                f"{abs(line.frequency) / d.dt:.4g}, with {math.sqrt(2) * size:.2g} times the "
                "signal's amplitude."
            )
            yield Extension("spectrum", seen, LINE_REMEDY, gain, harm.of_a_departure(size))
