"""The checks of a model against a record. Each is a module with `check(diagnostics)`.

A finding needs a deviation that is both significant and large enough to matter.
"""

from blochtrack.inference.diagnosis import (
    carrier,
    clipping,
    contradicted,
    crosstalk,
    extra_level,
    inner_jumps,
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
CHECKS_OF_BITS = (contradicted, mixed_shots, mean_record), (spectrum,)  # the others need a noise
CHECKS_OF_A_PASS = outcomes, outliers  # they take the driver that has tracked all shots
_OF_LEVELS = carrier, extra_level, unequal_noise, inner_jumps  # they wait for a ring-up to end
_FEWEST_SAMPLES = 8


def run_checks(diagnostics: Diagnostics) -> list[Finding]:
    findings: list[Finding] = []
    if diagnostics.setup.detectors and diagnostics.count >= _FEWEST_SAMPLES:
        for row in CHECKS_OF_BITS if diagnostics.bits else CHECKS:
            for module in row:
                findings += module.check(
                    diagnostics.settled if module in _OF_LEVELS else diagnostics
                )
            if any(finding.misfit for finding in findings):
                break
    return findings


def checks_of_a_pass(driver: Driver) -> list[Finding]:
    return [finding for module in CHECKS_OF_A_PASS for finding in module.check(driver)]
