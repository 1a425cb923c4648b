"""Predictions that disagree with the shots' final results."""

import math
from collections.abc import Iterator

from blochtrack.inference.driver import Driver
from blochtrack.inference.findings import Finding
from blochtrack.records.options import named

_SIGMAS = 3.5
_MATTERS = 0.02  # of the accuracy
_MISFIT = 0.1  # a final measurement seldom errs this often


def check(driver: Driver) -> Iterator[Finding]:
    if not (driver.estimator.is_filter and driver.validation.sums.any()):
        return
    claimed, reached, error = driver.validation.accuracy()
    shots = driver.validation.sums[0].sum()
    gap, error = claimed - reached, max(error, math.sqrt(claimed * (1 - claimed) / shots))
    if abs(gap) <= max(_MATTERS, _SIGMAS * error):
        return
    advice = (
        "The filter is too sure of itself, or the final measurement errs. Free eta and t1, or "
        "check that measurement."
    )
    if gap < 0:
        advice = "The filter knows more than it claims. Check eta, tau_meas and the first state."
    elif reached < 0.5 - _SIGMAS * error:
        advice = (
            f"That is worse than chance, so reverse the sign of {named('gain')} or of the results."
        )
    message = (
        f"The filter claims to predict {claimed:.1%} of the outcomes, and predicts {reached:.1%}. "
        f"{advice}"
    )
    yield Finding("outcomes", message, gap > _MISFIT)
