"""The ways in which a model can be too narrow. Each is a module with `propose(diagnostics)`.

That yields an `Extension` for each wider model which a quick test finds significant.
"""

from blochtrack.lab.fit.diagnosis.extensions import (
    carrier,
    crosstalk,
    delay,
    drift,
    drive,
    extra_level,
    line,
    mapping_error,
    mean_record,
    resting_shots,
    spread,
    stated_value,
    unequal_noise,
)

EXTENSIONS = (
    *(carrier, line, extra_level, unequal_noise, mapping_error),
    *(stated_value, drive, mean_record, delay, drift, spread, resting_shots, crosstalk),
)
UNDER_ANY_CALIBRATION = EXTENSIONS[:4]  # a wrong offset, gain or tau_meas would mislead the others
