"""The checks of a model against a record. Each is a module with `check(diagnostics)`.

A finding needs a deviation that is both significant and large enough to matter.
"""

from types import ModuleType

from blochtrack.inference.diagnosis import (
    carrier,
    clipping,
    contradicted,
    crosstalk,
    extra_level,
    inner_jumps,
    innovations,
    lines,
    mean_record,
    mixed_shots,
    noise,
    offset,
    outcomes,
    outliers,
    plain_noise,
    sign,
    spectrum,
    unequal_noise,
)
from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding
from blochtrack.inference.likelihood.driver import Driver

# A misfit that one row finds would mislead the rows after it, so they are then left out.
CHECKS = (
    (carrier, clipping, lines),
    (extra_level,),
    (unequal_noise,),
    (sign,),
    (offset, noise),
    (plain_noise,),
    (crosstalk,),
    (contradicted, mixed_shots, mean_record),
    (spectrum, inner_jumps),
)
# The others judge Gaussian noise of one size.
CHECKS_OF_ANY_EMISSION = (innovations,), (contradicted, mixed_shots, mean_record), (spectrum,)
CHECKS_OF_A_PASS = outcomes, outliers  # they take the driver that has tracked all shots
_OF_LEVELS = carrier, extra_level, unequal_noise, inner_jumps  # they wait for a ring-up to end
_FEWEST_SAMPLES = 8


def _rows_for(diagnostics: Diagnostics) -> tuple[tuple[ModuleType, ...], ...]:
    """Choose the checks that suit the emission."""
    if not diagnostics.calibration:
        return CHECKS
    if diagnostics.is_discrete:
        return CHECKS_OF_ANY_EMISSION
    return *CHECKS[:2], (offset,), *CHECKS_OF_ANY_EMISSION


def run_checks(diagnostics: Diagnostics) -> list[Finding]:
    """Run the checks row by row, until one finds a misfit."""
    findings: list[Finding] = []
    if diagnostics.setup.detectors and diagnostics.count >= _FEWEST_SAMPLES:
        for row in _rows_for(diagnostics):
            for module in row:
                findings += module.check(
                    diagnostics.settled if module in _OF_LEVELS else diagnostics
                )
            if any(finding.misfit for finding in findings):
                break
    return findings


def checks_of_a_pass(driver: Driver) -> list[Finding]:
    """Run the checks that need all shots to have been tracked."""
    return [finding for module in CHECKS_OF_A_PASS for finding in module.check(driver)]
