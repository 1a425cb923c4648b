"""The ways in which a model can be too narrow. Each module's `propose` yields an `Extension`.

Score tests propose those of `values` and `hidden_noise`. The others test the residuals.
"""

from blochtrack.lab.fit.diagnosis.extensions import (
    carrier,
    crosstalk,
    delay,
    drift,
    extra_level,
    line,
    locked_hum,
    mapping_error,
    mean_record,
    unequal_noise,
)

UNDER_ANY_CALIBRATION = carrier, line, extra_level, unequal_noise
# A wrong offset, gain or tau_meas would mislead the others.
QUICK_TESTS = (
    *UNDER_ANY_CALIBRATION,
    mapping_error,
    mean_record,
    locked_hum,
    delay,
    drift,
    crosstalk,
)
