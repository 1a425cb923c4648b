"""The checks of a model against a record. Each is a module with `check(diagnostics)`.

A finding needs a deviation that is both significant and large enough to matter.
"""

from blochtrack.inference.checks import crosstalk, noise, offset, plain_noise, sign, spectrum
from blochtrack.inference.checks.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding

# A misfit that one row finds would mislead the rows after it, so they are then left out.
CHECKS = (
    (sign,),
    (offset, noise),
    (plain_noise,),
    (crosstalk,),
    (spectrum,),
)
_FEWEST_SAMPLES = 8


def run_checks(diagnostics: Diagnostics) -> list[Finding]:
    findings: list[Finding] = []
    if diagnostics.setup.detectors and diagnostics.count >= _FEWEST_SAMPLES:
        for row in CHECKS:
            findings += [finding for module in row for finding in module.check(diagnostics)]
            if any(finding.misfit for finding in findings):
                break
    return findings
