"""Predictions that disagree with the shots' final results."""

import math
from collections.abc import Iterator

from blochtrack.lab.findings import Finding
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.records.options import named
from blochtrack.lab.validation import Validation

_SIGMAS = 3.5
_MATTERS = 0.02  # of the accuracy
_MISFIT = 0.1  # a final measurement seldom errs this often


def _judge_validation(validation: Validation, basis: str) -> Iterator[Finding]:
    """Compare the claimed accuracy with the reached one, in one basis or in all."""
    claimed, reached, error = validation.accuracy(basis)
    gap = claimed - reached
    error = max(error, math.sqrt(claimed * (1 - claimed) / validation.shots(basis)))
    if abs(gap) <= max(_MATTERS, _SIGMAS * error):
        return
    advice = (
        "The filter is too sure of itself, or the final measurement errs. Free eta and t1, or "
        f"state that measurement's {named('outcome_error')}."
    )
    if gap < 0:
        advice = "The filter knows more than it claims. Check eta, tau_meas and the first state."
    elif reached < 0.5 - _SIGMAS * error:
        what = "the drive or of that axis" if basis else f"{named('gain')} or of the results"
        advice = f"That is worse than chance, so reverse the sign of {what}."
    message = (
        f"The filter claims to predict {claimed:.1%} of the outcomes"
        f"{f' along {basis}' if basis else ''}, and predicts {reached:.1%}. {advice}"
    )
    yield Finding("outcomes", message, gap > _MISFIT)


def check(driver: Driver) -> Iterator[Finding]:
    """Judge the outcomes, and name the basis if only some are at fault."""
    if driver.estimator.is_filter and (validation := driver.validation).sums.any():
        each = [
            finding
            for basis in validation.bases
            for finding in _judge_validation(validation, basis)
        ]
        overall = list(_judge_validation(validation, ""))
        yield from overall if overall and len(each) in (0, len(validation.bases)) else each
