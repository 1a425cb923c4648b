"""Some shots of a record, and how their innovations compare with those of a correct one.

The innovation is a sample less the filter's prediction, over its predicted spread. On fine samples
of a correct record it is white, with mean 0 and variance 1. On coarse samples it is not quite, so
whatever looks suspicious is compared with records simulated from the setup.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blochtrack import kernels
from blochtrack.estimators.runner import Runner, make_estimator
from blochtrack.model import Detector, Setup
from blochtrack.model.maps import rates
from blochtrack.model.timeline import alike, pieces
from blochtrack.simulation.simulate import simulate
from blochtrack.theory.linear import bin_moments

MOST_SAMPLES = 400_000  # that the check looks at
MEAN, VARIANCE, CORRELATION, SLOW = range(4)
SIGMAS = 6
_LONGEST_SPAN = 64
_LEAST_NOISE = 0.01  # tau_meas / dt; below it, the signal hides the noise
_TWINS, _TWIN_SAMPLES, _MOST_STEPS = 48, 20_000, 10_000


@dataclass(frozen=True)
class Sample:
    """Some shots of a record. A shot has its first `lengths` samples."""

    setup: Setup
    dt: float
    record: np.ndarray
    lengths: np.ndarray
    initial: np.ndarray
    threads: int = 1

    @property
    def noise(self) -> np.ndarray:
        return np.sqrt([tau / self.dt for tau in self.setup.tau_meas])

    @property
    def span(self) -> int:
        """The samples in a sum: about tau_meas, over which the filter makes up its mind."""
        longest = min(int(self.lengths.max()) // 2, _LONGEST_SPAN)
        return max(min(max(round(min(self.setup.tau_meas) / self.dt), 16), longest), 1)

    def runner(self, shots: slice = slice(None)) -> Runner:
        return Runner(
            make_estimator(self.setup, self.dt, "bayes"), self.initial[shots], self.threads
        )

    @cached_property
    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """The innovations, and each shot's log-likelihood."""
        innovations = np.empty(self.record.shape)
        return innovations, self.runner().feed(
            self.record, None, self.lengths, innovations=innovations
        )

    def mean_signal(self) -> np.ndarray:
        """What the setup predicts for each sample before any is seen."""
        signal, states = (
            np.empty(self.record.shape),
            np.column_stack([self.initial, np.ones(len(self.initial))]),
        )
        for run in alike(self.setup, 0.0, self.dt, self.record.shape[1]):
            evolution, first, _ = bin_moments(
                pieces(self.setup, run.start * self.dt, self.dt), self.dt
            )
            for sample in run:
                signal[:, sample], states = states @ first[:, 3].T, states @ evolution.T
        return np.asarray(signal * self.noise)

    def statistics(self, span: int, groups: int = 1) -> np.ndarray:
        """[statistic, group of shots, detector] of the innovations.

        SLOW is the variance of sums of `span`, over what white innovations would give. Variances
        are given by their cube roots, which are nearly normal even for few samples.
        """
        sums = np.empty((len(self.record), self.record.shape[2], 5))
        kernels.shots.sums(self.filtered[0], self.lengths.astype(np.int64), span, sums)
        total, squares, products, runs, run_squares = np.moveaxis(
            sums.reshape(groups, -1, *sums.shape[1:]).sum(axis=1), 2, 0
        )
        lengths = self.lengths.reshape(groups, -1, 1)
        count, pairs, spans = (
            np.maximum(n.sum(axis=1), 1) for n in (lengths, lengths - 1, lengths // span)
        )
        mean = total / count
        variance = np.maximum(squares - total * mean, 0) / np.maximum(count - 1, 1) + 1e-300
        slow = np.maximum(run_squares - runs * runs / spans, 0) / np.maximum(spans - 1, 1) / span
        lagged = np.clip(products / pairs - mean * mean, -variance, variance)
        return np.array(
            [
                mean,
                np.cbrt(variance),
                lagged / variance,
                np.cbrt(np.minimum(slow, 1e9 * variance) / variance),
            ]
        )

    @cached_property
    def observed(self) -> np.ndarray:
        return self.statistics(self.span)[:, 0]

    @cached_property
    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of a correct record, and their spread."""
        count, pairs = self.lengths.sum(), np.maximum(self.lengths - 1, 0).sum()
        white = np.array([[0], [1], [0], [1]]) + 0 * self.observed
        spread = (
            np.array(
                [
                    [1 / count],
                    [2 / 9 / count],
                    [1 / max(pairs, 1)],
                    [2 / 9 / max((self.lengths // self.span).sum() - 1, 0.1)],
                ]
            )
            ** 0.5
            + 0 * white
        )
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
        options = {"shots": len(lengths), "seed": 0, "save_every": steps, "threads": self.threads}
        twins = simulate(self.setup, samples * self.dt, step, initial=initial, **options)
        found = Sample(
            self.setup, self.dt, twins.record, lengths, initial, self.threads
        ).statistics(self.span, _TWINS)
        share = lengths.sum() / _TWINS / self.lengths.sum()
        return found.mean(axis=1), found.std(axis=1, ddof=1) * math.sqrt(share + 1 / _TWINS)

    def _beyond(self, centre: np.ndarray, spread: np.ndarray, strictness: float) -> np.ndarray:
        # What matters: 5 % of the signal in the mean, 15 % in a variance, 0.1 in correlation.
        matters = np.array(
            [
                0.05 / self.noise,
                0.048 * centre[VARIANCE],
                0.1 + 0 * self.noise,
                0.048 * centre[SLOW],
            ]
        )
        spread = spread.copy()
        spread[MEAN] *= np.maximum(self.observed[VARIANCE] / centre[VARIANCE].clip(1e-9), 1) ** 1.5
        return np.abs(self.observed - centre) > strictness * np.maximum(matters, SIGMAS * spread)

    def faults(self, strictness: float = 1.0) -> np.ndarray:
        """[statistic, detector]. Advice has to pass with a margin, so it uses a strictness < 1."""
        return self._beyond(*self.expected, strictness)

    @property
    def excess(self) -> np.ndarray:
        """The variance over that of a correct record."""
        return np.asarray((self.observed[VARIANCE] / self.expected[0][VARIANCE]) ** 3)

    @property
    def noiseless(self) -> np.ndarray:
        return np.asarray(self.record.std(axis=(0, 1)) < 1e-9 * self.noise)

    def rebinned(self, factor: int) -> "Sample":
        shots, samples, detectors = self.record.shape
        bins = self.record[:, : samples // factor * factor].reshape(shots, -1, factor, detectors)
        lengths = self.lengths // factor
        return replace(self, dt=self.dt * factor, record=bins.mean(axis=2), lengths=lengths)

    def with_tau_meas_fitted(self, chosen: np.ndarray) -> "Sample":
        """It is `self` if the samples vary so little that no detector could have made them."""
        sample = self
        for _ in range(5):
            factors = np.where(chosen, sample.excess.clip(1e-20, 1e20), 1)
            if np.any((factors < 0.5) & (factors * sample.noise**2 < _LEAST_NOISE)):
                return self
            pairs = zip(sample.setup.detectors, factors, strict=True)
            detectors = [
                replace(d, tau_meas=float(f"{d.tau_meas * f:.3g}"))
                if isinstance(d, Detector)
                else d
                for d, f in pairs
            ]
            sample = replace(sample, setup=replace(sample.setup, detectors=detectors))
        return sample


def shots_to_check(lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """Shots spread evenly over the record, and how many of their first samples to take."""
    filled = np.flatnonzero(lengths)
    if not len(filled):
        return filled, 0
    samples = min(int(lengths.max()), MOST_SAMPLES // min(max(len(filled), 2), 16))
    return filled[:: math.ceil(len(filled) / (MOST_SAMPLES // samples))], samples


def sample_of_array(
    setup: Setup, dt: float, record: np.ndarray, initial: np.ndarray, time: float, threads: int
) -> Sample:
    """`time` is that of the first sample."""
    pulses = [replace(p, start=p.start - time, stop=p.stop - time) for p in setup.pulses]
    shots, samples = shots_to_check(np.full(len(record), record.shape[1]))
    return Sample(
        replace(setup, pulses=pulses),
        dt,
        record[shots, :samples],
        np.full(len(shots), samples),
        initial[shots],
        threads,
    )
