"""A mean over the shots that departs from the model's: an envelope, a cavity or a late clock."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.coordinates import RING_UPS
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS, SIGNIFICANT, net_gain
from blochtrack.lab.likelihood.jumps import SHARP, is_qnd
from blochtrack.lab.records.options import named
from blochtrack.qubit.parameters import can_ring_up

_SETTLED = 0.03  # of the signal, which is what may be left of a ring-up
_LATEST = 0.7  # of a shot; a transient that lasts longer cannot be cut off
_ENVELOPE = Remedy("a signal that rings up", {"free": ["envelope"]})


def _poolings(d: Diagnostics) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each mean's detector and its shots' signs. A ring-up cancels between preparations."""
    for k, detector in enumerate(d.setup.detectors):
        sides = np.sign(d.initial @ np.asarray(detector.axis))[:, None]
        yield k, np.ones_like(sides)
        is_prepared = d.origin and d.origin.problem.record.prepared is not None
        if is_prepared and sides.min() < 0 < sides.max():
            yield k, sides


class _Departure(NamedTuple):
    gain: float  # of a free mean in each window, for the best width of the windows
    size: float  # in the window where it is surest
    first: int
    stop: int


def _departure(d: Diagnostics, k: int, signs: np.ndarray) -> _Departure | None:
    """Give the mean its own value in windows of each width, where that gains more than it costs."""
    e, counts = signs * d.innovations[:, :, k], (d.valid & (signs != 0)).sum(axis=0)
    terms = np.array([e.sum(axis=0), np.maximum(np.einsum("st,st->t", e, e), counts), counts])
    sums = np.cumsum(np.pad(terms * (counts >= FEWEST_SHOTS), ((0, 0), (1, 0))), axis=1)
    spread, windows = (
        math.sqrt(d.noise[k] ** 2 + 1 - min(np.mean(d.signal(k)[d.valid] ** 2), 1)),
        [],
    )
    for width in (2**n for n in range(len(counts).bit_length())):
        total, variance, count = sums[:, width:] - sums[:, :-width]
        gains, sizes = total**2 / (variance + 1e-9) / 2, spread * total / np.maximum(count, 1)
        first, apart = int(np.argmax(gains)), gains[::width][count[::width] > 0]
        # Chance gains a half in each window, and as much again is charged.
        gain = net_gain(max(gains[first], apart.sum() - len(apart)), d.count, 1, len(counts))
        if gain and harm.of_a_departure(sizes[first]) > harm.SLIGHT:
            windows.append(
                (gains[first], _Departure(gain, float(sizes[first]), first, first + width))
            )
    return (
        max(windows)[1]._replace(gain=max(departure.gain for _, departure in windows))
        if windows
        else None
    )


def _ring_up_time(d: Diagnostics, k: int, signs: np.ndarray) -> tuple[float, float] | None:
    """Fit an exponential transient, and give its time and end in samples if it explains much."""
    counts, t = d.valid.sum(axis=0), np.arange(d.valid.shape[1]) + 0.5
    values = d.planes[k] if is_qnd(d.setup) else d.values[:, :, k] - d.mean_signal()[:, :, k]
    mean, weights = (signs * values * d.valid).sum(axis=0) / counts.clip(1), np.sqrt(counts)

    def fitted(*columns: np.ndarray) -> tuple[float, float]:
        design = np.column_stack([*columns, t**0, t]) * weights[:, None]
        solution = np.linalg.lstsq(design, mean * weights)[0]
        return float(np.linalg.norm(design @ solution - mean * weights) ** 2), abs(solution[0])

    (squares, size), time = min(
        (fitted(np.exp(-t / n)), n) for n in np.geomspace(0.5, len(t) / 3, 30)
    )
    end = time * math.log(max(size / _SETTLED, math.e))
    explains = net_gain((fitted()[0] - squares) / values[d.valid].var() / 2, d.count, 2)
    return (time, min(end, _LATEST * len(t))) if explains else None


def _advice(d: Diagnostics, k: int, signs: np.ndarray, start: float) -> str:
    """Say what can be done where no wider model has been fitted, or none has won."""
    assert d.origin
    cause = "The cause is unknown" if d.is_fitted else "Let `blochtrack fit` look for the cause"
    if d.is_discrete or d.origin.problem.rings_up or not (transient := _ring_up_time(d, k, signs)):
        return f"{cause}. Check the first state, the drive and the pulses."
    time, end = transient[0] * d.dt, start + math.ceil(transient[1]) * d.dt
    return (
        f"It looks like a signal that rings up in about {time:.2g}. {cause}. Give "
        f"{named('t_start')} {end:.4g} to cut it off, and leave the first state unstated."
    )


def _remedies(d: Diagnostics, k: int) -> Iterator[Remedy]:
    """List what the model's signal chain lacks. For jumps, a cavity is an envelope."""
    assert d.origin
    problem, is_lone = d.origin.problem, len(d.noise) == 1
    if d.calibration or problem.rings_up:
        return
    if d.can_free("envelope", k):
        yield _ENVELOPE
    else:
        yield Remedy("a baseline that settles", {"free": ["baseline"]})
    if is_lone and not problem.is_qnd and can_ring_up(d.setup.detectors[k]):
        yield Remedy("a readout cavity", {"free": ["cavity"]})
    if is_lone and not problem.is_qnd and d.can_free("delay"):
        yield Remedy("a signal that arrives late", {"free": ["delay"]})


def departures(d: Diagnostics) -> Iterator[Extension]:
    """Propose the mean that departs most from the model's."""
    if not (d.origin and d.is_exact) or d.origin.data.record.overlap:
        return
    means = [(mean, k, signs) for k, signs in _poolings(d) if (mean := _departure(d, k, signs))]
    if not means:
        return
    (_, size, first, stop), k, signs = max(means, key=lambda each: each[0].gain)
    record = d.origin.problem.record
    start = record.starts[record.lengths > 0][0] + d.skipped * d.dt
    what = "difference of the preparations in" if signs.min() < 0 else "mean of"
    seen = (
        f"The {what} {d.names([k])} departs from the model's, by {size:.2f} of the signal "
        f"from t = {start + first * d.dt:.4g} to {start + stop * d.dt:.4g}."
    )
    gain, advice = sum(mean.gain for mean, *_ in means), _advice(d, k, signs, start)
    remedies = tuple(_remedies(d, k)) if d.is_fitted else ()
    rms = math.sqrt(size**2 * (stop - first) / d.values.shape[1] + 2 * gain * d.noise[k] ** 2)
    yield Extension("mean_record", seen, advice, gain, harm.of_a_departure(rms), remedies)


def _propose_symmetric_ring_up(d: Diagnostics) -> Iterator[Extension]:
    """Look for a ring-up of jumps whose two levels are equally common, so that the mean stays 0.

    Each sample is compared with the level that the shot's other samples show. That counts each
    pair of samples twice, so the gain is halved. Only a trial can find a harm, so the BIC's
    charge is left to that.
    """
    assert d.origin
    problem, counts = d.origin.problem, d.valid.sum(axis=0)
    can_ring = d.can_have_other_noise and d.can_free("envelope") and not d.calibration
    if not can_ring or d.noise[0] < SHARP:
        return
    if problem.rings_up or d.origin.data.record.overlap or counts.max() < FEWEST_SHOTS:
        return
    u, variance = d.values[:, :, 0], d.noise[0] ** 2
    level = (d.past[:, 1:] @ d.setup.detectors[0].axis).clip(-1 + 1e-15, 1 - 1e-15)
    others = np.tanh(np.arctanh(level) - u / variance) * d.valid
    scores, weights = (others * (u - others)).sum(axis=0), (others**2).sum(axis=0) + 1e-300
    gains, t = [0.0], np.arange(len(counts))
    for time in np.geomspace(0.5, len(t) / RING_UPS, 8):
        shape = np.exp(-t / time) - np.average(np.exp(-t / time), weights=weights)
        gains.append(min(shape @ scores, 0) ** 2 / (shape**2 @ weights * variance + 1e-300) / 4)
    if (gain := (max(gains) - SIGNIFICANT) / d.count) > 0:
        seen = f"The two levels of {d.names([0])} lie closer together early in a shot."
        yield Extension("mean_record", seen, "", gain, 0, (_ENVELOPE,))


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Test the mean, if the first state is known or fitted.

    To start a filter from the centre is honest ignorance, and its mean then has to depart.
    """
    if not d.origin:
        return
    problem, model, _ = d.origin
    if d.is_fitted or any(model.initial) or problem.record.prepared is not None:
        yield from list(departures(d)) or _propose_symmetric_ring_up(d)
