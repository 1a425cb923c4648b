"""An excerpt of a record, and the filter's innovations on it.

The innovation is a sample less the filter's prediction, over its predicted spread.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.estimation.moments import REPLICAS, Moments
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.likelihood import glitches
from blochtrack.lab.likelihood.calibration import Calibration, Chunk, Quadrature, spread_forward
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.driver import Tracked, follow
from blochtrack.lab.likelihood.emissions import Counts, Gaussian
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.likelihood.jumps import coarseness, only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.record import Span
from blochtrack.qubit.estimators.choosing import make_estimator
from blochtrack.qubit.estimators.runner import Runner
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.model.timeline import constant_runs, pieces
from blochtrack.qubit.simulation.modulation import (
    envelope_at,
    envelopes_of,
    is_steered,
    needs_engine,
)
from blochtrack.qubit.simulator import simulate
from blochtrack.qubit.theory.linear import bin_moments

MOST_SAMPLES = 300_000  # in an excerpt, or twice as many if that is the whole record
_SURE = 0.98  # of |z| in the past state, on both sides of a sample within a visit


_JUMP_STEPS = 8  # in a sample, so that a jump can fall inside one
_REPLICA_SAMPLES, _MOST_STEPS = 20_000, 10_000  # they bound the bootstrap's time
_SETTLED = 0.05  # of the signal, which is what may be left of a ring-up
_FAINT = 1e-9  # of the efficiency, at which the filter follows the mean state
WIDE = 0.2  # of the coarseness; beyond it `optimal` is clearly better than `bayes`
_WIDE_FOR_ONE = 0.6  # detector; with several, the order in which they are taken adds an error


def _plane(raw: np.ndarray, quadrature: Quadrature, paired: bool) -> np.ndarray:
    """Calibrate one detector's values without the whitening, and keep both quadratures."""
    if quadrature._replace(whitening=()) == Quadrature():
        return raw if paired else raw.real
    turned = raw * cmath.exp(-1j * quadrature.iq_angle) if paired else raw.real
    return np.asarray((turned - quadrature.offset) / quadrature.gain)


class Origin(NamedTuple):
    """What an excerpt was taken from."""

    problem: Problem
    model: Model
    data: Data


def _reach(setup: Setup, k: int, largest: float) -> float:
    """Give the largest |u| of a detector without its white noise, if the qubit's is `largest`."""
    if setup.leakage and setup.leaks:
        largest = max(largest, abs(setup.leakage.signal))
    names = "offset", f"detectors.{setup.names[k]}.offset"
    terms = [term for name, term in setup.terms if name in names]
    return largest + sum(term.size * (4 if term.kind == "gaussian" else 1) for term in terms)


def _glitch_limits(model: Model, u: np.ndarray, seen: np.ndarray, dt: float) -> tuple[float, ...]:
    """Find each detector's limit of |u|. Zeros and ones need none."""
    if isinstance(emission := model.emission, Counts):
        return (emission.glitch_limit(model.scale(dt)),)
    if not isinstance(emission, Gaussian):
        return ()
    wider, limits = max(emission.noise_ratio, 1 / emission.noise_ratio), []
    for k, envelope in enumerate(envelopes_of(model.setup)):
        noise = math.sqrt(wider * model.setup.tau_meas[k] / dt)
        reach = _reach(model.setup, k, max([1, *map(abs, envelope)]))
        limits.append(glitches.limit(u[:, :, k], seen, reach, noise))
    return tuple(limits)


@dataclass(frozen=True)
class Residuals:
    """Calibrated shots under a setup. A shot has its first `lengths` samples."""

    setup: Setup
    dt: float
    values: np.ndarray  # u[shot, sample, detector]
    lengths: np.ndarray
    initial: np.ndarray
    threads: int = 1
    rebin: int = 1
    is_fitted: bool = False
    skipped: int = 0  # samples before these, which lacked their history
    limits: tuple[float, ...] = ()  # of |u|, beyond which a sample is a glitch
    spoilt: np.ndarray | None = None  # [shot, sample] of what is left out for that
    calibration: Calibration | None = None  # where its emission is not the plain one
    planes: tuple[
        np.ndarray, ...
    ] = ()  # each detector's values before the whitening, I + iQ if any
    origin: Origin | None = None
    factors: np.ndarray | None = None  # of each shot, for `scale_by`
    steering: tuple[np.ndarray | None, ...] = None, None  # a closed loop's drive and axes

    @classmethod
    def of(
        cls, problem: Problem, model: Model, data: Data | None = None, is_fitted: bool = False
    ) -> Self:
        """Filter the data, or else an excerpt of the problem's record."""
        data = data or problem.data(MOST_SAMPLES, model)
        record, u = model.labels.applied_to(data.record), data.calibrated(model.calibration)
        unseen = data.unseen(model.order)
        limits = _glitch_limits(model, u, data.inside & ~unseen, data.dt)
        calibration, spoilt = replace(model.calibration, limits=limits), None
        if (far := calibration.glitches(data.values, u)) is not None:
            spoilt = spread_forward(far & data.inside & ~unseen, model.order)
        if record.skips_missing:
            spoilt = unseen if spoilt is None else spoilt | unseen
        planes = tuple(
            _plane(data.values[:, :, k], q, record.paired[k])
            for k, q in enumerate(model.quadratures)
        )
        whole = cls(
            model.setup,
            data.dt,
            u if spoilt is None else u * ~spoilt[:, :, None],
            data.lengths,
            record.initial(model.initial)[np.concatenate(data.shots)],
            problem.threads,
            record.rebin,
            is_fitted,
            0,
            limits,
            spoilt,
            None if model.emission.is_plain else calibration,
            planes,
            Origin(problem, model, data),
            record.factors_of(np.concatenate(data.shots)),
            record.controls(np.concatenate(data.shots), 0, data.samples),
        )
        return whole._after(min(max(model.order, record.overlap), data.samples // 2))

    def _after(self, count: int) -> Self:
        """Drop each shot's first samples, and start from the states that they lead to."""
        if not count:
            return self
        states = self._follow(self._chunk(samples=count), before=self.initial).states
        return replace(
            self,
            setup=self.setup.later(count * self.dt),
            values=self.values[:, count:],
            lengths=np.maximum(self.lengths - count, 0),
            initial=states[:, -1],
            skipped=self.skipped + count,
            spoilt=None if self.spoilt is None else self.spoilt[:, count:],
            steering=self._steering_of(slice(None), slice(count, None)),
            planes=tuple(plane[:, count:] for plane in self.planes),
        )

    @cached_property
    def settled(self) -> Self:
        """Drop the ring-up, during which the levels move."""
        curves = [np.subtract(envelope, 1) for envelope in envelopes_of(self.setup)]
        if self.origin and not self.origin.model.has_locked_hum:
            curves += map(np.array, self.origin.model.baselines)
        end = max(np.flatnonzero(abs(curve) > _SETTLED).max(initial=-1) + 1 for curve in curves)
        return self._after(int(np.clip(end - self.skipped, 0, 0.7 * self.values.shape[1])))

    def screen(self) -> Screen:
        """Build the screen for glitches in the quadratures with the signal and the quiet ones."""
        assert self.origin
        _, model, data = self.origin
        detectors = list(range(len(self.limits)))
        quadratures = list(model.quadratures)
        limits = list(self.limits)
        baselines = list(model.baselines or [()] * len(quadratures))
        for k, quiet in ((k, quiet) for k, quiet in enumerate(model.quiet) if quiet):
            ring_up = model.ring_ups[k] if model.ring_ups else None
            baselines.append(ring_up.curve("across") if ring_up else ())
            noise = Calibration((quiet,), (), (baselines[-1],)).apply(data.values[:, :, k : k + 1])
            detectors, quadratures = [*detectors, k], [*quadratures, quiet]
            limits.append(glitches.limit(noise[:, :, 0], data.valid, 0, 1))
        return Screen(tuple(detectors), Calibration(*map(tuple, (quadratures, limits, baselines))))  # type: ignore[arg-type]

    @property
    def count(self) -> int:
        """Count the samples."""
        return int(self.lengths.sum())

    @cached_property
    def valid(self) -> np.ndarray:
        """Mark [shot, sample] of what lies within a shot, and is not left out."""
        inside = np.asarray(np.arange(self.values.shape[1]) < self.lengths[:, None])
        return inside if self.spoilt is None else inside & ~self.spoilt

    @property
    def is_discrete(self) -> bool:
        """Tell whether the values are counts, or zeros and ones."""
        return bool(self.calibration and self.calibration.emission.is_discrete)

    @property
    def noise(self) -> np.ndarray:
        """Give the spread of each detector's noise."""
        return np.sqrt(np.array(self.setup.tau_meas) / self.dt)

    @property
    def coarseness(self) -> float:
        """Give the sample width over the setup's shortest time scale."""
        return coarseness(self.setup, self.dt)

    @property
    def is_exact(self) -> bool:
        """Tell whether the filter is so near to exact that no bootstrap is needed to judge it."""
        widest = 1 if only_jumps(self.setup) else _WIDE_FOR_ONE if len(self.noise) == 1 else WIDE
        return self.coarseness <= widest

    def runner(self, shots: slice = slice(None)) -> Runner:
        """Start the filter on some of the shots."""
        estimator = make_estimator(self.setup, self.dt, "bayes")
        factors = None if self.factors is None else self.factors[shots]
        return Runner(estimator, self.initial[shots], self.threads, factors)

    def _steering_of(self, shots: slice, samples: slice) -> tuple[np.ndarray | None, ...]:
        return tuple(None if x is None else x[shots, samples] for x in self.steering)

    def _chunk(self, shots: slice = slice(None), samples: int | None = None) -> Chunk:
        """Give the first samples of some shots."""
        values = self.values[shots, :samples]
        span = Span(range(len(values)), 0, values.shape[1])
        spoilt = None if self.spoilt is None else self.spoilt[shots, :samples]
        lengths = np.minimum(self.lengths[shots], span.samples)
        steering = self._steering_of(shots, slice(samples))
        return Chunk(span, values, lengths, np.zeros(len(values)), spoilt=spoilt, steering=steering)

    def _follow(self, chunk: Chunk, shots: slice = slice(None), **wanted: Any) -> Tracked:
        """Take a chunk of those shots through the filter."""
        return follow(self.runner(shots), self.calibration or Calibration(()), chunk, **wanted)

    def log_likelihood_with(self, signs: np.ndarray, shots: slice) -> float:
        """Give the total of some shots, with each detector's values times its sign."""
        chunk = self._chunk(shots)
        values = chunk.values * np.tile(signs, (chunk.span.samples, 1))
        return float(self._follow(chunk._replace(values=values), shots).log_likelihood.sum())

    @cached_property
    def _filtered(self) -> Tracked:
        """Run the filter over all shots."""
        return self._follow(self._chunk(), before=self.initial, innovations=True)

    @cached_property
    def innovations(self) -> np.ndarray:
        """Give [shot, sample, detector], which is 0 where a sample is left out."""
        innovations = np.asarray(self._filtered.innovations)[:, 1:]
        if self.valid.all():
            return innovations
        fraction = max(int(self.valid.sum()), 1) / max(self.count, 1)
        # The others make up for the variance of what is left out.
        return np.asarray(innovations * (self.valid / math.sqrt(fraction))[:, :, None])

    @property
    def log_likelihoods(self) -> np.ndarray:
        """Give the log density of each shot's valid values."""
        return self._filtered.log_likelihood

    @property
    def states(self) -> np.ndarray:
        """Give the filter's state before each sample."""
        return self._filtered.states[:, :-1]

    def signal(self, k: int) -> np.ndarray:
        """Give what that state predicts for one detector."""
        sizes = envelope_at(self.setup, (np.arange(self.values.shape[1]) + 0.5) * self.dt)
        along = self.states @ self.setup.detectors[k].axis
        along *= np.transpose(sizes)[k]
        return np.asarray(along)

    @cached_property
    def past(self) -> np.ndarray:
        """Give the state before each sample and after the last, given the whole shot."""
        final = np.zeros((len(self.values), 3))
        filtered = self._filtered
        past, _ = self.runner().smooth(
            filtered.seen, filtered.states, final, self.lengths, None, filtered.controls
        )
        return np.asarray(past)

    @cached_property
    def levels(self) -> np.ndarray:
        """Mark the samples well within a visit of a QND setup by z = ±1, and the others by 0."""
        z = np.pad(self.past[:, :, 2], ((0, 0), (1, 1)))
        sure = np.sign(z) * (np.abs(z) > _SURE)
        return np.asarray(sure[:, :-3] * (sure[:, :-3] == sure[:, 3:]) * self.valid)

    @cached_property
    def spectra(self) -> list[spectra.Spectrum | None]:
        """Estimate the spectrum of each detector's innovations."""
        return [spectra.welch(e, self.lengths) for e in np.moveaxis(self.innovations, 2, 0)]

    @cached_property
    def moments(self) -> Moments:
        """Compute the statistics of the innovations."""
        steps = None
        if self.factors is None and self.calibration is None and not is_steered(self.setup):
            fewest = _JUMP_STEPS if only_jumps(self.setup) else 0
            steps = min(max(2 * math.ceil(5 * self.coarseness), fewest), _MOST_STEPS)
        memory = min(self.setup.tau_meas) / self.dt
        # The copy lacks these moments. A reference cycle would keep the excerpt in memory.
        simulator = replace(self)._simulate_replicas
        return Moments(self.innovations, self.lengths, self.noise, memory, steps, simulator)

    def _simulate_replicas(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the innovations and lengths of records like this one, at `steps` in a sample."""
        budget = min(_REPLICA_SAMPLES, 200 * _MOST_STEPS // steps)
        samples = min(int(self.lengths.max()), budget)
        order = np.argsort(-self.lengths, kind="stable")
        shots = order[:: math.ceil(len(order) * samples / budget)]
        lengths = np.tile(np.minimum(self.lengths[shots], samples), REPLICAS)
        initial = np.tile(self.initial[shots], (REPLICAS, 1))
        run = simulate(
            self.setup,
            samples * self.dt,
            self.dt / steps,
            initial=initial,
            shots=len(lengths),
            seed=0,
            save_every=steps,
            threads=self.threads,
        )
        replicas = replace(self, values=run.record, lengths=lengths, initial=initial, spoilt=None)
        return replicas.innovations, lengths

    def mean_signal(self) -> np.ndarray:
        """Give what the setup predicts for each sample before any is seen.

        A loop's drive depends on the record, so there it is the filter's prediction.
        """
        if is_steered(self.setup):
            return np.asarray(self.values - self.innovations * self.noise)
        signal: np.ndarray = np.empty(self.values.shape)
        if needs_engine(self.setup):
            detectors = [
                replace(d, eta=d.eta * _FAINT, tau_meas=d.tau_meas / _FAINT)
                if isinstance(d, Detector)
                else replace(d, eta=d.eta * _FAINT)
                for d in self.setup.detectors
            ]
            blind = replace(self, setup=replace(self.setup, detectors=detectors))
            blind.runner().feed(0 * self.values, None, innovations=signal)
            return np.asarray(-signal * blind.noise)
        states = np.column_stack([self.initial, np.ones(len(self.initial))])
        for run in constant_runs(self.setup, 0.0, self.dt, signal.shape[1]):
            step, first, _ = bin_moments(pieces(self.setup, run.start * self.dt, self.dt), self.dt)
            for sample in run:
                signal[:, sample], states = states @ first[:, 3].T, states @ step.T
        return np.asarray(signal * self.noise)

    def rebinned(self, factor: int) -> Self:
        """Average that many samples into one."""
        shots, samples, detectors = self.values.shape
        bins = self.values[:, : samples // factor * factor].reshape(shots, -1, factor, detectors)
        clock: dict[str, Any] = {
            "spoilt": None,
            "dt": self.dt * factor,
            "rebin": self.rebin * factor,
        }
        return replace(self, values=bins.mean(axis=2), lengths=self.lengths // factor, **clock)
