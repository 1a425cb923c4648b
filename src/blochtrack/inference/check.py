"""Whether a record behaves as its setup predicts, and what would mend it if not.

The innovation is a sample less the filter's prediction, over the noise √(tau_meas / dt). On fine
samples of a correct record it is white, with mean 0 and variance 1. On coarse samples it is not,
so whatever looks suspicious is compared with records simulated from the setup. A finding needs a
deviation that is both significant and large enough to matter, and its advice is tried out first.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from blochtrack.estimators import refusal
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.model import Setup
from blochtrack.model.maps import rates
from blochtrack.simulation.simulate import simulate

MOST_SAMPLES = 400_000  # that the check looks at
MEAN, VARIANCE, CORRELATION = range(3)
_SIGMAS = 6
_TWINS, _TWIN_SAMPLES, _MOST_STEPS = 48, 20_000, 10_000
WIDE = 0.2  # of dt times the fastest rate; beyond it `optimal` is clearly better than `bayes`
_REBINS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256


@dataclass(frozen=True)
class Sample:
    """Some shots of a record. A shot has its first `lengths` samples."""

    setup: Setup
    dt: float
    record: np.ndarray
    lengths: np.ndarray
    initial: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        return np.sqrt([detector.tau_meas / self.dt for detector in self.setup.detectors])

    def statistics(self, groups: int = 1) -> np.ndarray:
        """[MEAN, VARIANCE or CORRELATION, group of shots, detector] of the innovations.

        The variance is given by its cube root, which is nearly normal even for few samples.
        """
        shots, samples, detectors = self.record.shape
        states = np.empty((shots, samples + 1, 3))
        states[:, 0] = self.initial
        filter_ = Runner(make_estimator(self.setup, self.dt, "bayes"), self.initial)
        filter_.feed(self.record[:, :-1], states[:, 1:-1])
        valid = (np.arange(samples) < self.lengths[:, None]).reshape(groups, -1, samples)
        count, pairs = valid.sum(axis=(1, 2)), np.maximum(valid[:, :, 1:].sum(axis=(1, 2)), 1)
        result = np.empty((3, groups, detectors))
        for k, detector in enumerate(self.setup.detectors):
            predicted = np.einsum("stx,x->st", states[:, :-1], np.asarray(detector.axis))
            e = ((self.record[:, :, k] - predicted) / self.noise[k]).reshape(valid.shape) * valid
            mean = e.sum(axis=(1, 2)) / count
            e = (e - mean[:, None, None]) * valid
            variance = np.einsum("gst,gst->g", e, e) / np.maximum(count - 1, 1) + 1e-300
            lagged = np.einsum("gst,gst->g", e[:, :, 1:], e[:, :, :-1]) / pairs
            result[:, :, k] = mean, np.cbrt(variance), lagged / variance
        return result

    @cached_property
    def observed(self) -> np.ndarray:
        return self.statistics()[:, 0]

    @cached_property
    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of a correct record, and their spread."""
        count, pairs = self.lengths.sum(), np.maximum(self.lengths - 1, 0).sum()
        white = np.array([[0], [1], [0]]) + 0 * self.observed
        spread = np.array([[1 / count], [2 / 9 / count], [1 / max(pairs, 1)]]) ** 0.5 + 0 * white
        if not self._beyond(white, spread, 0.6).any():
            return white, spread
        steps = min(2 * math.ceil(5 * self.dt * rates(self.setup).fastest), _MOST_STEPS)
        detector = self._of_twins(steps)
        if steps > 2 and self._beyond(*detector, 1).any():
            simulator = self._of_twins(1)  # `simulate` may have made it with a step this coarse
            if not self._beyond(*simulator, 1).any():
                return simulator
        return detector

    def _of_twins(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and spread of the statistics of records simulated in `steps` per sample."""
        budget = min(_TWIN_SAMPLES, 200 * _MOST_STEPS // steps)
        samples = min(int(self.lengths.max()), budget)
        order = np.argsort(-self.lengths, kind="stable")
        shots = order[:: math.ceil(len(order) * samples / budget)]
        lengths = np.tile(np.minimum(self.lengths[shots], samples), _TWINS)
        initial = np.tile(self.initial[shots], (_TWINS, 1))
        step = self.dt / steps
        options = {"shots": len(lengths), "seed": 0, "save_every": steps}
        twins = simulate(self.setup, samples * self.dt, step, initial=initial, **options)
        found = Sample(self.setup, self.dt, twins.record, lengths, initial).statistics(_TWINS)
        share = lengths.sum() / _TWINS / self.lengths.sum()
        return found.mean(axis=1), found.std(axis=1, ddof=1) * math.sqrt(share + 1 / _TWINS)

    def _beyond(self, centre: np.ndarray, spread: np.ndarray, strictness: float) -> np.ndarray:
        # What matters: 5 % of the signal in the mean, 15 % in the variance, 0.1 in correlation.
        matters = np.array([0.05 / self.noise, 0.048 * centre[VARIANCE], 0.1 + 0 * self.noise])
        spread = spread.copy()
        spread[MEAN] *= np.maximum(self.observed[VARIANCE] / centre[VARIANCE].clip(1e-9), 1) ** 1.5
        return np.abs(self.observed - centre) > strictness * np.maximum(matters, _SIGMAS * spread)

    def faults(self, strictness: float = 1.0) -> np.ndarray:
        """[statistic, detector]. Advice has to pass with a margin, so it uses a strictness < 1."""
        return self._beyond(*self.expected, strictness)

    @property
    def excess(self) -> np.ndarray:
        """The variance over that of a correct record."""
        return np.asarray((self.observed[VARIANCE] / self.expected[0][VARIANCE]) ** 3)

    def rebinned(self, factor: int) -> "Sample":
        shots, samples, detectors = self.record.shape
        bins = self.record[:, : samples // factor * factor].reshape(shots, -1, factor, detectors)
        lengths = self.lengths // factor
        return replace(self, dt=self.dt * factor, record=bins.mean(axis=2), lengths=lengths)

    def with_tau_meas_fitted(self, chosen: np.ndarray) -> "Sample":
        sample = self
        for _ in range(3):
            factors = np.where(chosen, sample.excess.clip(1e-20, 1e20), 1)
            pairs = zip(sample.setup.detectors, factors, strict=True)
            detectors = [replace(d, tau_meas=float(f"{d.tau_meas * f:.3g}")) for d, f in pairs]
            sample = replace(sample, setup=replace(sample.setup, detectors=detectors))
        return sample


def shots_to_check(lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """Shots spread evenly over the record, and how many of their first samples to take."""
    filled = np.flatnonzero(lengths)
    if not len(filled):
        return filled, 0
    samples = min(int(lengths.max()), MOST_SAMPLES // min(len(filled), 16))
    return filled[:: math.ceil(len(filled) / (MOST_SAMPLES // samples))], samples


def sample_of_array(setup: Setup, dt: float, record: np.ndarray, initial: np.ndarray) -> Sample:
    shots, samples = shots_to_check(np.full(len(record), record.shape[1]))
    return Sample(setup, dt, record[shots, :samples], np.full(len(shots), samples), initial[shots])


@dataclass(frozen=True)
class Finding:
    """`advice` has {rebin}, {offset} and {gain} where the remedy depends on who is asking."""

    names: list[str]
    advice: str
    rebin: int = 1

    def in_words(self, flags: bool) -> str:
        n = self.rebin
        rebin = f"use --rebin {n}" if flags else f"average each {n} samples into one (rebin {n})"
        words = {"rebin": rebin, "offset": "--offset", "gain": "--gain"}
        words |= {} if flags else {"offset": "the offset", "gain": "the gain"}
        return f"The model does not fit {', '.join(self.names)}: {self.advice.format(**words)}"


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in np.ravel(values))


def _tau_meas(sample: Sample, chosen: np.ndarray) -> str:
    return _listed(np.array([d.tau_meas for d in sample.setup.detectors])[chosen])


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
        if not faults[VARIANCE:].any():
            return Finding(names, f"{seen}. To mend it, {{rebin}}.{_price(coarse)}", factor)
        if not faults[CORRELATION].any():
            fallback = fallback or (factor, coarse)
        elif not fallback:  # a wrong tau_meas adds correlation too
            fitted = coarse.with_tau_meas_fitted(faults[VARIANCE])
            fallback = None if fitted.faults(0.7)[VARIANCE:].any() else (factor, coarse)
    if fallback is None:
        return Finding(names, f"{seen}. No rebinning mends it; check {{gain}}, the drive and t1.")
    everyone = np.ones(len(chosen), bool)
    tau_meas = _tau_meas(fallback[1].with_tau_meas_fitted(everyone), everyone)
    advice = f"{seen}. To mend it, {{rebin}} and set the detectors' tau_meas to {tau_meas}."
    return Finding(names, advice + _price(fallback[1]), fallback[0])


def _noise_level(sample: Sample, chosen: np.ndarray, names: list[str]) -> Finding:
    excess = sample.excess[chosen]
    if np.any(sample.record.std(axis=(0, 1))[chosen] < 1e-9 * sample.noise[chosen]):
        return Finding(names, "the samples have no noise. Check the channel and {gain}.")
    seen = f"the noise has {_listed(excess)} times the variance that tau_meas / dt predicts. "
    tau_meas = np.array([d.tau_meas for d in sample.setup.detectors])[chosen]
    for power, what in (0, "u dt"), (0.5, "u dt / √tau_meas"), (1, "u dt / tau_meas"):
        factor = sample.dt / tau_meas**power
        if np.all(np.abs(np.log(excess / factor**2)) < 0.3) and np.all(abs(np.log(factor)) > 0.7):
            advice = f"The values look like increments {what}, not means. Multiply {{gain}} by "
            return Finding(names, f"{seen}{advice}{_listed(factor)}.")
    fitted = _tau_meas(sample.with_tau_meas_fitted(chosen), chosen)
    advice = (
        f"Either tau_meas is {fitted}, or {{gain}} must be multiplied by {_listed(excess**0.5)}"
    )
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
    estimator, totals = make_estimator(setup, sample.dt, "bayes"), []
    choices = np.vstack([np.ones(count), 1 - 2 * np.eye(count), -np.ones(count)])
    for signs in choices:
        tracker = Runner(estimator, sample.initial[some])
        totals.append(tracker.feed(sample.record[some] * signs, None, sample.lengths[some]).sum())
    totals[0] += _SIGMAS**2
    return np.asarray(choices[np.argmax(totals)])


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
    coloured = faults[CORRELATION]
    if coloured.any() and faults[VARIANCE].any() and sample.excess.min() > 1e-20:
        coloured = coloured & sample.with_tau_meas_fitted(faults[VARIANCE]).faults()[CORRELATION]
    if coloured.any() and sample.excess.min() > 1e-20:
        yield _bandwidth(sample, coloured, names[coloured].tolist())
    elif faults[VARIANCE].any():
        yield _noise_level(sample, faults[VARIANCE], names[faults[VARIANCE]].tolist())


class Stored(Protocol):
    """A record that is read on demand."""

    dt: float
    rebin: int
    lengths: np.ndarray

    def excerpt(self, shots: np.ndarray, samples: int) -> tuple[np.ndarray, ...]: ...

    def initial(self, otherwise: Sequence[float]) -> np.ndarray: ...


def findings(record: Stored, setup: Setup, initial: Sequence[float]) -> list[Finding]:
    shots, values, lengths = record.excerpt(*shots_to_check(record.lengths))
    sample = Sample(setup, record.dt, values, lengths, record.initial(initial)[shots])
    return [replace(found, rebin=found.rebin * record.rebin) for found in diagnose(sample)]
