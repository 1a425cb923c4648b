"""Noise of another size than the setup states, or of limited bandwidth. Advice is tried first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics, listed
from blochtrack.lab.fit.estimation.moments import CORRELATION, SLOW, VARIANCE
from blochtrack.lab.fit.estimation.residuals import WIDE
from blochtrack.lab.records.options import named
from blochtrack.qubit.estimators import refusal
from blochtrack.qubit.model import Detector

_REBINS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256
_MARGIN = 0.7  # of the limits, within which the advice has to bring the record
_LEAST_NOISE = 0.01  # tau_meas / dt; below it, the signal hides the noise
_NEAR, _FAR = 0.3, 0.7  # in the logarithm: a variance fits a factor, and that factor is not 1
_INCREMENTS = {0: "u dt", 0.5: "u dt / √tau_meas", 1: "u dt / tau_meas"}  # by the power of tau_meas


def _fit_tau_meas(d: Diagnostics, chosen: np.ndarray) -> Diagnostics | None:
    """Fit tau_meas to the variance, or give None if no detector could have so little."""
    for _ in range(5):
        factors = np.where(chosen, d.moments.excess(VARIANCE).clip(1e-20, 1e20), 1)
        if np.any((factors < 0.5) & (factors * d.noise**2 < _LEAST_NOISE)):
            return None
        detectors = [
            replace(x, tau_meas=float(f"{x.tau_meas * f:.3g}")) if isinstance(x, Detector) else x
            for x, f in zip(d.setup.detectors, factors, strict=True)
        ]
        d = replace(d, setup=replace(d.setup, detectors=detectors))
    return d


def _is_white(d: Diagnostics | None) -> bool:
    """Tell whether the innovations have the right variance and no correlation."""
    return d is not None and not d.moments.faults(_MARGIN)[VARIANCE:SLOW].any()


def _rebin_until_white(d: Diagnostics) -> Diagnostics | None:
    """Give the narrowest bins that are white, if need be with another tau_meas."""
    fallback = None
    for coarse in (d.rebinned(n) for n in _REBINS if 2 * n <= d.lengths.max()):
        if fallback and coarse.rebin > 2 * fallback.rebin:
            break
        if _is_white(coarse):
            return coarse
        faults = coarse.moments.faults(_MARGIN)  # a wrong tau_meas adds correlation too
        if not fallback and (
            not faults[CORRELATION].any() or _is_white(_fit_tau_meas(coarse, faults[VARIANCE]))
        ):
            fallback = coarse
    return fallback


def _bandwidth_advice(d: Diagnostics) -> str:
    """Word a rebinning that has been tried."""
    if not (coarse := _rebin_until_white(d)):
        return f"No rebinning mends it; check {named('gain')}, the drive and t1."
    advice = f"To mend it, use {named('rebin')} {coarse.rebin}"
    if not _is_white(coarse):
        if not (fitted := _fit_tau_meas(coarse, np.ones(len(d.noise), bool))):
            return f"The noise is also too weak; check {named('gain')}."
        advice += f" and set the detectors' tau_meas to {listed(fitted.setup.tau_meas)}"
    if coarse.coarseness > WIDE:
        advice += ". Bins that wide miss some of the state's motion"
        if not refusal("optimal", [d.setup], [coarse.dt]):
            advice += ", and call for the method optimal"
    return f"{advice}."


def _level_advice(d: Diagnostics, chosen: np.ndarray) -> str:
    """Word what would give the noise its expected size."""
    excess, gain = d.moments.excess(VARIANCE)[chosen], named("gain")
    for power, what in _INCREMENTS.items():
        factor = d.dt / np.array(d.setup.tau_meas)[chosen] ** power
        if np.all(abs(np.log(excess / factor**2)) < _NEAR) and np.all(abs(np.log(factor)) > _FAR):
            return (
                f"The values look like increments {what}, not means. Multiply {gain} by "
                f"{listed(factor)}."
            )
    if not all(isinstance(d.setup.detectors[int(k)], Detector) for k in np.flatnonzero(chosen)):
        return f"Check eta and t1, or multiply {gain} by {listed(excess**0.5)}."
    advice = f"{gain} must be multiplied by {listed(excess**0.5)}, or dt is in another unit."
    if fitted := _fit_tau_meas(d, chosen):
        return f"Either tau_meas is {listed(np.array(fitted.setup.tau_meas)[chosen])}, or {advice}"
    return f"Either {advice}"


def check(d: Diagnostics) -> Iterator[Finding]:
    """Test the variance and the correlation of the innovations."""
    _, wrong, coloured, _ = d.moments.faults()
    if not (wrong | coloured).any():
        return
    if (dead := d.values[d.valid].std(axis=0) < 1e-9 * d.noise).any():
        advice = f"the samples have no noise. Check the channel and {named('gain')}."
        yield d.misfit("noise_level", dead, advice)
        return
    excess = d.moments.excess(VARIANCE)
    if coloured.any() and wrong.any():  # a wrong level misleads the filter, which adds correlation
        fitted = _fit_tau_meas(d, wrong) if excess.min() > 1e-20 else None
        coloured = coloured & (fitted is not None and fitted.moments.faults()[CORRELATION])
    if coloured.any():
        correlations = listed(d.moments.observed[CORRELATION, coloured])
        advice = (
            f"neighbouring samples of the noise correlate at {correlations}. The likely cause is "
            "limited bandwidth, which can make the filter too sure of itself. "
            f"{_bandwidth_advice(d)}"
        )
        yield d.misfit("bandwidth", coloured, advice)
    elif wrong.any():
        seen = (
            f"the noise has {listed(excess[wrong])} times the variance that tau_meas / dt predicts"
        )
        yield d.misfit("noise_level", wrong, f"{seen}. {_level_advice(d, wrong)}")
