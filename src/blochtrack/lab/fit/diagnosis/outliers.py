"""The glitches and the missing samples that were left out."""

from collections.abc import Iterator

from blochtrack.lab.findings import Finding
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.likelihood.jumps import is_qnd

_MATTERS, _MISFIT = 0.01, 0.1  # shares of missing samples, where the qubit has a phase


def check(driver: Driver) -> Iterator[Finding]:
    """Report what was left out."""
    if count := driver.glitches:
        message = (
            f"{count} of the {driver.record.lengths.sum()} samples "
            f"{'lies' if count == 1 else 'lie'} far from "
            f"every level, and {'was' if count == 1 else 'were'} left out. The result does not "
            "rest on "
            "them. Look for their source, such as a digitiser that drops samples."
        )
        yield Finding("outliers", message)
    share, setup = driver.missing / max(driver.record.lengths.sum(), 1), driver.estimator.setup
    has_phase = not is_qnd(setup) or driver.record.initial(driver.initial)[:, :2].any()
    if share > _MATTERS and has_phase:
        message = (
            f"{share:.1%} of the samples are missing. The filter lets the detectors dephase the "
            "qubit too little during those, so eta and the states are off by up to that share."
        )
        yield Finding("outliers", message, share > _MISFIT)
