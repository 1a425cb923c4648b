"""Following an offset that drifts: track, smooth the residuals, subtract them, and repeat."""

import cmath
import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from blochtrack.lab.likelihood.calibration import Calibration
from blochtrack.lab.likelihood.driver import Driver, Tracked
from blochtrack.lab.likelihood.jumps import is_qnd, only_jumps
from blochtrack.lab.records.chain import Drift
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record, Span
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import build
from blochtrack.qubit.model import Setup
from blochtrack.qubit.simulation.modulation import envelope_at
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError

KNOTS = 5  # within the time of a drift
_MOST_KNOTS = 200_000
_STRETCHES = 30  # of a record, whose means give a first guess
_FIRST_ROUNDS = 4, 2, 1  # multiples of that time; a long window cannot settle on the wrong level
_LAST_ROUNDS = 3


def shortest_time(setup: Setup, record: Record) -> float:
    """Give the time below which following the offset would eat the qubit's own signal."""
    visit = min(setup.t1 or 0, record.longest * record.dt) if only_jumps(setup) else 0
    return max(32 * min(setup.tau_meas), 64 * record.dt, 4 * visit)


def _zero_drift(record: Record, time: float) -> Drift:
    """Lay the shots end to end, with knots that resolve that time."""
    total = int(record.kept.sum())
    step = max(math.ceil(time / record.width / KNOTS), total // _MOST_KNOTS)
    shape = (total // step + 1, len(record.source.channels))
    kind = complex if any(record.paired) else float
    return Drift(
        time, record.kept.cumsum() - record.kept - record.skipped, step, np.zeros(shape, kind)
    )


def _knots_of(record: Record, drift: Drift, span: Span) -> np.ndarray:
    """Give [shot, sample] of the knot that each sample belongs to."""
    samples = (span.first + np.arange(span.samples)) * record.rebin + record.rebin // 2
    return np.asarray(((drift.places + record.skipped)[span.rows, None] + samples) // drift.step)


def _departures(driver: Driver, tracked: Tracked) -> np.ndarray:
    """Give u less its expected value. That of jumps is given all samples, or they would count."""
    setup, dt, span = driver.estimator.setup, driver.record.dt, tracked.chunk.span
    noise = np.sqrt(np.array(setup.tau_meas) / dt)
    if tracked.past is None:
        assert tracked.innovations is not None
        departures = tracked.innovations[:, 1:] * noise
    else:
        z = (tracked.past[:, :-1, 2:] + tracked.past[:, 1:, 2:]) / 2
        sizes = envelope_at(setup, (span.first + np.arange(span.samples) + 0.5) * dt)
        departures = tracked.chunk.values - z * sizes * [d.axis[2] for d in setup.detectors]
    return np.asarray(departures.clip(-3 * noise - 1, 3 * noise + 1))  # a glitch counts for little


def _residuals(driver: Driver, drift: Drift) -> tuple[np.ndarray, np.ndarray]:
    """Sum the samples less their predictions at each knot, in raw values, and count them."""
    record, quadratures = replace(driver.record, drift=drift), driver.calibration.quadratures
    sums, counts = np.zeros_like(drift.knots, complex), np.zeros(len(drift.knots))
    for tracked in replace(driver, record=record).run(record.spans(kernels.LANES)):
        chunk, span = tracked.chunk, tracked.chunk.span
        seen = np.arange(span.samples) < chunk.lengths[:, None]
        if chunk.spoilt is not None:
            seen &= ~chunk.spoilt
        knots = _knots_of(record, drift, span)[seen]
        along = _departures(driver, tracked)[seen]
        counts += np.bincount(knots, minlength=len(counts))
        for k, quadrature in enumerate(quadratures):
            turn, channel = cmath.exp(1j * quadrature.iq_angle), min(k, sums.shape[1] - 1)
            sums[:, channel] += (
                turn * quadrature.gain * np.bincount(knots, along[:, k], len(counts))
            )
            if record.paired[k] and not record.shares_channel and len(knots):
                across = (record.raw(span)[0][:, :, k][seen] / turn).imag
                across = across.clip(*np.quantile(across, [0.002, 0.998]))
                sums[:, channel] += 1j * turn * np.bincount(knots, across, len(counts))
    for k, quadrature in enumerate(quadratures if not record.shares_channel else ()):
        turn = cmath.exp(1j * quadrature.iq_angle)  # the quiet quadrature keeps its mean
        sums[:, k] -= 1j * turn * (sums[:, k].sum() / turn).imag * counts / counts.sum()
    return (sums if any(record.paired) else sums.real), counts


def _smooth(sums: np.ndarray, counts: np.ndarray, width: int, unseen: bool = False) -> np.ndarray:
    """Average with a triangular window of about `width` knots, perhaps without each knot's own."""
    width |= 1

    def windowed(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x, ((width, width), (0, 0)))
        for _ in range(2):
            padded = uniform_filter1d(padded, width, axis=0, mode="constant")
        return np.asarray(padded[width:-width] - unseen * x / width)

    return np.asarray(windowed(sums) / windowed(counts[:, None]).clip(1e-3))


def _best_width(sums: np.ndarray, counts: np.ndarray, least: int, gains: np.ndarray) -> int:
    """Choose the window that best predicts the knots which it leaves out."""
    widths = least * 2 ** np.arange(max(math.floor(math.log2(len(counts) / least)), 0) + 1)
    means = sums / counts[:, None].clip(1)
    losses = [
        counts @ np.abs(means - _smooth(sums, counts, width, unseen=True)) ** 2 @ gains**-2
        for width in widths.tolist()
    ]
    return int(widths[np.argmin(losses)])


def subtract_running_mean(record: Record) -> Record:
    """Give the record less the slow changes of its own mean, which needs no model of the qubit."""
    drift = _zero_drift(record, record.kept.sum() * record.width / _STRETCHES)
    sums, counts = np.zeros_like(drift.knots), np.zeros(len(drift.knots))
    for span in record.spans():
        raw = record.raw(span)[0][:, :, : len(sums[0])]
        seen = (np.arange(span.samples) < record.lengths_in(span)[:, None]) & ~np.isnan(raw).any(2)
        np.add.at(sums, knots := _knots_of(record, drift, span)[seen], raw[seen])
        counts += np.bincount(knots, minlength=len(counts))
    means = _smooth(sums, counts, KNOTS) - sums.sum(axis=0) / counts.sum()
    return replace(record, drift=drift._replace(knots=means))


def follow_drift(
    record: Record,
    calibration: Calibration,
    setup: Setup,
    initial: Vector,
    time: float | None,
    threads: int = 1,
) -> Record:
    """Give the record less the drift of its offset over that time, or over the best one."""
    if calibration.emission.is_discrete:
        raise InputError(f"counts and zeros and ones have no offset for {named('drift')}. Omit it.")
    shortest = shortest_time(setup, record)
    if time and time < shortest / KNOTS:
        raise InputError(
            f"{named('drift')} {time:g} is so short that it would take the qubit's signal for an "
            f"offset. Give at least {shortest:.2g}."
        )
    drift = _zero_drift(record, time or shortest)
    estimator, unlabelled = build("bayes", setup, record.dt), replace(record, outcomes=None)
    driver = Driver(
        unlabelled, calibration, estimator, initial, threads, is_qnd(setup), not is_qnd(setup)
    )
    width = round(drift.time / record.width / drift.step) or 1
    for number, multiple in enumerate([*_FIRST_ROUNDS, *[1] * _LAST_ROUNDS]):
        sums, counts = _residuals(driver, drift)
        sums += counts[:, None] * drift.knots
        if not time and number == len(_FIRST_ROUNDS):
            gains = np.array([q.gain for q in calibration.quadratures[: len(sums[0])]])
            width = _best_width(sums, counts, width, gains)
        drift = drift._replace(knots=_smooth(sums, counts, multiple * width))
    time = time or float(f"{width * drift.step * record.width:.3g}")
    return replace(record, drift=drift._replace(time=time))
