"""Residuals that show a wrong calibration, as that of a setup which was written by hand."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import noise
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics, listed
from blochtrack.lab.fit.estimation.moments import MEAN, SIGMAS, VARIANCE_MATTERS
from blochtrack.lab.fit.estimation.residuals import MOST_SAMPLES, WIDE
from blochtrack.lab.likelihood.emissions import Bits
from blochtrack.lab.records.options import named

_ROUNDS = 8  # the filter takes part of an offset for signal, so one look falls short


def _check_sign(d: Diagnostics) -> Iterator[Finding]:
    """Try the record with each detector's sign reversed, and with all."""
    if d.is_fitted or d.coarseness > 1:  # then the filter's likelihood is too rough
        return
    count, some = len(d.setup.detectors), slice(None, None, math.ceil(3 * d.count / MOST_SAMPLES))
    choices = np.unique(np.vstack([1 - 2 * np.eye(count), -np.ones(count)]), axis=0)
    totals = [d.log_likelihood_with(signs, some) for signs in choices]
    signs = choices[np.argmax(totals)]
    # A true model is outdone by the factor exp(x) with a probability below exp(-x).
    is_likelier = max(totals) > d.log_likelihoods[some].sum() + SIGMAS**2
    if is_likelier and not replace(d, values=d.values * signs).moments.faults().any():
        advice = (
            "the record is far likelier with its sign reversed. Check the sign of "
            f"{named('gain')}, the initial state and the drive."
        )
        yield d.misfit("sign", signs < 0, advice)


def _check_offset(d: Diagnostics) -> Iterator[Finding]:
    """Test the mean of the innovations, and find the offset that mends it."""
    if not (off := d.moments.faults()[MEAN]).any():
        return
    shift, centre = np.zeros(len(off)), d.moments.expected[0][MEAN]
    for _ in range(_ROUNDS):
        mean = replace(d, values=d.values - shift).moments.observed[MEAN]
        shift += off * (mean - centre) * d.noise
    advice = (
        f"the signal lies about {listed(shift[off])} off its prediction, where ±1 are the two "
        f"states. Add that times the gain to {named('offset')}, or check the initial state and "
        f"the sign of {named('gain')}."
    )
    yield d.misfit("offset", off, advice)


def _compare_with_white_noise(d: Diagnostics) -> Iterator[Finding]:
    """Compare the setup's likelihood with that of white noise."""
    if d.coarseness > 2 * WIDE:
        return
    count = max(int(d.valid.sum()), 1)
    mean = d.values.sum(axis=0).sum(axis=0) / count
    squares = np.einsum("stk,stk->tk", d.values, d.values).sum(axis=0)
    variance = np.maximum(squares / count - mean**2, 1e-300)
    plain = -count / 2 * np.log(math.tau * math.e * variance).sum()
    of_model = d.log_likelihoods.sum()
    lead = plain - of_model - 2 * len(mean)  # the noise pays for its two numbers
    if lead > SIGMAS**2 / 2:
        advice = (
            f"plain noise explains the record better, by {lead:.3g} in the log-likelihood, so the "
            f"states mean nothing. Check the channel, {named('gain')} and the IQ angle."
        )
        yield d.misfit("plain_noise", list(range(len(mean))), advice)


def _check_emission_variance(d: Diagnostics) -> Iterator[Finding]:
    """Test the variance of innovations that are not Gaussian, against its own scatter."""
    if not d.calibration or isinstance(d.calibration.emission, Bits):  # their mean fixes that
        return
    squares = d.innovations[:, :, 0][d.valid] ** 2 * d.valid.sum() / d.count
    variance, error = squares.mean(), squares.std() / math.sqrt(len(squares))
    if abs(variance - 1) > max(VARIANCE_MATTERS, SIGMAS * error):
        advice = (
            f"the samples have {variance:.2g} times the variance that their noise should have. "
            f"Check {named('gain')} and {named('offset')}, or give {named('emission')} gaussian."
        )
        yield d.misfit("noise_level", [0], advice)


def check(d: Diagnostics) -> list[Finding]:
    """Give the first fault that is found, since it would mislead the tests after it."""
    if d.calibration:
        return ([] if d.is_discrete else list(_check_offset(d))) or list(
            _check_emission_variance(d)
        )
    return (
        list(_check_sign(d))
        or [*_check_offset(d), *noise.check(d)]
        or list(_compare_with_white_noise(d))
    )
