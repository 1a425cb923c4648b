"""Innovations that are not white at low frequency."""

from collections.abc import Iterator

from blochtrack.inference.checks.diagnostics import Diagnostics, listed
from blochtrack.inference.checks.moments import (
    SLOW,
)
from blochtrack.inference.findings import Finding
from blochtrack.records.options import named


def check(d: Diagnostics) -> Iterator[Finding]:
    if (slow := d.moments.faults()[SLOW]).any():
        advice = (
            f"sums of {d.moments.span} innovations have {listed(d.moments.excess(SLOW)[slow])} "
            "times their expected variance, so the filter's confidence is off. Likely causes are "
            f"slow noise, {named('gain')}, and a drive or jumps that the setup lacks."
        )
        yield d.misfit("spectrum", slow, advice)
