"""The glitches that were left out."""

from collections.abc import Iterator

from blochtrack.lab.findings import Finding
from blochtrack.lab.likelihood.driver import Driver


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
