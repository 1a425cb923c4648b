"""Whether a record behaves as its setup predicts, and what would mend it if not.

A finding needs a deviation that is both significant and large enough to matter, and its advice is
tried out first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Protocol

import numpy as np

from blochtrack import kernels
from blochtrack.estimators import refusal
from blochtrack.inference.sample import (
    CORRELATION,
    MEAN,
    MOST_SAMPLES,
    SIGMAS,
    SLOW,
    VARIANCE,
    Sample,
    shots_to_check,
)
from blochtrack.model import Detector, Setup
from blochtrack.model.maps import rates

WIDE = 0.2  # of dt times the fastest rate; beyond it `optimal` is clearly better than `bayes`
_REBINS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256


@dataclass(frozen=True)
class Finding:
    """`advice` has {rebin}, {offset} and {gain} where the remedy depends on who is asking."""

    names: list[str]
    advice: str
    rebin: int = 1

    def in_words(self, flags: bool, fitted: bool = False) -> str:
        n = self.rebin
        rebin = f"use --rebin {n}" if flags else f"average each {n} samples into one (rebin {n})"
        words = {"rebin": rebin, "offset": "--offset", "gain": "--gain"}
        words |= {} if flags else {"offset": "the offset", "gain": "the gain"}
        fit = "" if fitted else " `blochtrack fit` calibrates the setup from the record itself."
        return f"The model does not fit {', '.join(self.names)}: {self.advice.format(**words)}{fit}"


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in np.ravel(values))


def _tau_meas(sample: Sample, chosen: np.ndarray) -> str:
    return _listed(np.array(sample.setup.tau_meas)[chosen])


def optimal_is_better(setup: Setup, dt: float) -> bool:
    return dt * rates(setup).fastest > WIDE and not refusal("optimal", [setup], [dt])


def _price(coarse: Sample) -> str:
    if coarse.dt * rates(coarse.setup).fastest <= WIDE:
        return ""
    remedy = ", and call for the method optimal" * optimal_is_better(coarse.setup, coarse.dt)
    return f" Bins that wide miss some of the state's motion{remedy}."


def _bandwidth(sample: Sample, chosen: np.ndarray, names: list[str]) -> Finding:
    seen = f"neighbouring samples of the noise correlate at {_listed(sample.observed[2, chosen])}"
    seen += ". The likely cause is limited bandwidth, which can make the filter too sure of itself"
    fallback: tuple[int, Sample] | None = None
    for factor in (n for n in _REBINS if 2 * n <= sample.lengths.max()):
        if fallback and factor > 2 * fallback[0]:
            break
        coarse = sample.rebinned(factor)
        faults = coarse.faults(0.7)
        if not faults[VARIANCE:SLOW].any():
            return Finding(names, f"{seen}. To mend it, {{rebin}}.{_price(coarse)}", factor)
        if not faults[CORRELATION].any():
            fallback = fallback or (factor, coarse)
        elif not fallback:  # a wrong tau_meas adds correlation too
            fitted = coarse.with_tau_meas_fitted(faults[VARIANCE])
            fallback = None if fitted.faults(0.7)[VARIANCE:SLOW].any() else (factor, coarse)
    if fallback is None:
        return Finding(names, f"{seen}. No rebinning mends it; check {{gain}}, the drive and t1.")
    everyone = np.ones(len(chosen), bool)
    if (fitted := fallback[1].with_tau_meas_fitted(everyone)) is fallback[1]:
        return Finding(names, f"{seen}. The noise is also too weak; check {{gain}}.")
    tau_meas = _tau_meas(fitted, everyone)
    advice = f"{seen}. To mend it, {{rebin}} and set the detectors' tau_meas to {tau_meas}."
    return Finding(names, advice + _price(fallback[1]), fallback[0])


def _noise_level(sample: Sample, chosen: np.ndarray, names: list[str]) -> Finding:
    excess = sample.excess[chosen]
    if sample.noiseless[chosen].any():
        return Finding(names, "the samples have no noise. Check the channel and {gain}.")
    seen = f"the noise has {_listed(excess)} times the variance that tau_meas / dt predicts. "
    tau_meas = np.array(sample.setup.tau_meas)[chosen]
    for power, what in (0, "u dt"), (0.5, "u dt / √tau_meas"), (1, "u dt / tau_meas"):
        factor = sample.dt / tau_meas**power
        if np.all(np.abs(np.log(excess / factor**2)) < 0.3) and np.all(abs(np.log(factor)) > 0.7):
            advice = f"The values look like increments {what}, not means. Multiply {{gain}} by "
            return Finding(names, f"{seen}{advice}{_listed(factor)}.")
    if not all(
        isinstance(d, Detector)
        for d, own in zip(sample.setup.detectors, chosen, strict=True)
        if own
    ):
        return Finding(
            names, f"{seen}Check eta and t1, or multiply {{gain}} by {_listed(excess**0.5)}."
        )
    advice = f"Either {{gain}} must be multiplied by {_listed(excess**0.5)}"
    if (fitted := sample.with_tau_meas_fitted(chosen)) is not sample:
        advice = advice.replace("Either", f"Either tau_meas is {_tau_meas(fitted, chosen)}, or")
    return Finding(names, f"{seen}{advice}, or dt is in another unit.")


def _offset(sample: Sample, chosen: np.ndarray, names: list[str]) -> Finding:
    shift, centre = np.zeros(len(chosen)), sample.expected[0][MEAN]
    for _ in range(8):  # the filter takes part of an offset for signal, so one look falls short
        mean = replace(sample, record=sample.record - shift).observed[MEAN]
        shift += chosen * (mean - centre) * sample.noise
    advice = (
        f"the signal lies about {_listed(shift[chosen])} off its prediction, where ±1 are the two "
        "states. Add that times the gain to {offset}, or check the initial state and the sign of "
        "{gain}."
    )
    return Finding(names, advice)


def _likeliest_signs(sample: Sample) -> np.ndarray:
    """-1 for a detector that is far likelier reversed, which the innovations can hide.

    A true model is outdone by the factor exp(x) with a probability below exp(-x).
    """
    setup, count = sample.setup, len(sample.setup.detectors)
    if sample.dt * rates(setup).fastest > 1:  # the filter's likelihood is too rough
        return np.ones(count)
    some = slice(None, None, math.ceil(4 * sample.lengths.sum() / MOST_SAMPLES))
    totals = [sample.filtered[1][some].sum() + SIGMAS**2]
    choices = np.vstack([np.ones(count), 1 - 2 * np.eye(count), -np.ones(count)])
    for signs in choices[1 : 2 if count == 1 else None]:
        totals.append(
            sample.runner(some).feed(sample.record[some] * signs, None, sample.lengths[some]).sum()
        )
    return np.asarray(choices[np.argmax(totals)])


def _lead_over_noise(sample: Sample) -> float:
    """The model's log-likelihood less that of white noise with the best mean and variance."""
    count = int(sample.lengths.sum())
    if sample.dt * rates(sample.setup).fastest > 2 * WIDE:  # the filter's likelihood is too rough
        return 0.0
    sums = np.empty((len(sample.record), sample.record.shape[2], 5))
    kernels.shots.sums(np.asarray(sample.record, float), sample.lengths.astype(np.int64), 1, sums)
    mean, square = sums.sum(axis=0)[:, :2].T / count
    noise = -count / 2 * np.log(2 * np.pi * np.e * np.maximum(square - mean**2, 1e-300)).sum()
    return float(sample.filtered[1].sum() - noise + 2 * len(mean))


def _crosstalk(sample: Sample) -> Finding | None:
    """Noise that two detectors share would be counted twice."""
    count, names = int(sample.lengths.sum()), sample.setup.names
    valid = np.arange(sample.record.shape[1]) < sample.lengths[:, None]
    for j, k in combinations(range(len(names)), 2):
        first, second = sample.filtered[0][:, :, j], sample.filtered[0][:, :, k]
        shared = np.einsum("st,st->", first if valid.all() else first * valid, second) / count
        # Both see the part of the signal that the filter does not know yet.
        if abs(shared) > max(0.1, SIGMAS / math.sqrt(count)) + 1 / (
            sample.noise[j] * sample.noise[k]
        ):
            advice = (
                f"their noise correlates at {shared:.2f}, but the filter takes it to be "
                "independent. Check the IQ angles, or combine the channels into one."
            )
            return Finding([names[j], names[k]], advice)
    return None


def diagnose(sample: Sample) -> Iterator[Finding]:
    if not sample.setup.detectors or sample.lengths.sum() < 8:
        return
    faults, names = sample.faults(), np.array(sample.setup.names)
    signs = _likeliest_signs(sample)
    if (signs < 0).any() and not replace(sample, record=sample.record * signs).faults().any():
        advice = "the record is far likelier with its sign reversed. Check the sign of {gain}, "
        yield Finding(names[signs < 0].tolist(), advice + "the initial state and the drive.")
        return
    if faults[MEAN].any():
        yield _offset(sample, faults[MEAN], names[faults[MEAN]].tolist())
    # A wrong noise level or offset misleads the filter, which then adds a correlation of its own.
    coloured = faults[CORRELATION] & (sample.excess.min() > 1e-20 and not sample.noiseless.any())
    if coloured.any() and faults[VARIANCE].any():
        fitted = sample.with_tau_meas_fitted(faults[VARIANCE])
        coloured = coloured & (fitted is not sample and fitted.faults()[CORRELATION])
    if coloured.any():
        yield _bandwidth(sample, coloured, names[coloured].tolist())
    elif faults[VARIANCE].any():
        yield _noise_level(sample, faults[VARIANCE], names[faults[VARIANCE]].tolist())
    elif not faults[MEAN].any() and (lead := _lead_over_noise(sample)) < -(SIGMAS**2) / 2:
        advice = (
            f"plain noise explains the record better, by {-lead:.3g} in the log-likelihood, so the "
            f"states mean nothing. Check the channel, {{gain}} and the IQ angle."
        )
        yield Finding(names.tolist(), advice)
    elif finding := _crosstalk(sample):
        yield finding
    elif not faults[MEAN].any() and faults[SLOW].any():
        ratios = ((sample.observed[SLOW] / sample.expected[0][SLOW]) ** 3)[faults[SLOW]]
        advice = (
            f"sums of {sample.span} innovations have {_listed(ratios)} times their expected "
            "variance, so the filter's confidence is off. Likely causes are slow noise, "
            f"{{gain}}, and a drive or jumps that the setup lacks."
        )
        yield Finding(names[faults[SLOW]].tolist(), advice)


class Stored(Protocol):
    """A record that is read on demand."""

    dt: float
    rebin: int
    lengths: np.ndarray

    def excerpt(self, shots: np.ndarray, samples: int) -> tuple[np.ndarray, ...]: ...

    def initial(self, otherwise: Sequence[float]) -> np.ndarray: ...


def findings(
    record: Stored, setup: Setup, initial: Sequence[float], threads: int = 1
) -> list[Finding]:
    shots, values, lengths = record.excerpt(*shots_to_check(record.lengths))
    sample = Sample(setup, record.dt, values, lengths, record.initial(initial)[shots], threads)
    return [replace(found, rebin=found.rebin * record.rebin) for found in diagnose(sample)]
