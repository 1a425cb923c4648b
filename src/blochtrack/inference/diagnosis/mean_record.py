"""A mean over the shots that departs from the model's, as a function of time."""

import math
from collections.abc import Iterator

import numpy as np

from blochtrack.inference.diagnosis.diagnostics import Diagnostics
from blochtrack.inference.findings import Finding
from blochtrack.inference.likelihood.jumps import is_qnd
from blochtrack.parameters import can_ring_up
from blochtrack.records.options import named

_FEWEST_SHOTS = 30  # from which a mean is nearly normal
_SIGMAS = 5.5  # of the worst of some hundred windows
_MATTERS, _MISFIT = 0.08, 0.15  # of the signal, in the filter's prediction
_SETTLED = 0.03  # of the signal, which is what may be left of a ring-up
_LATEST = 0.7  # of a shot; a transient that lasts longer cannot be cut off


def _poolings(d: Diagnostics) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each mean's detector and its shots' signs. A ring-up cancels between preparations."""
    for k, detector in enumerate(d.setup.detectors):
        sides = np.sign(d.initial @ np.asarray(detector.axis))[:, None]
        yield k, np.ones_like(sides)
        if sides.min() < 0 < sides.max():
            yield k, sides


def _departure(d: Diagnostics, k: int, signs: np.ndarray) -> tuple[float, int, int] | None:
    """Find the most significant departure's size, and the samples between which it lasts."""
    e, counts = signs * d.innovations[:, :, k], (d.valid & (signs != 0)).sum(axis=0)
    enough = counts >= _FEWEST_SHOTS
    terms = (
        np.array([e.sum(axis=0), np.maximum(np.einsum("st,st->t", e, e), counts), counts]) * enough
    )
    sums = np.cumsum(np.pad(terms, ((0, 0), (1, 0))), axis=1)
    best: tuple[float, tuple[float, int, int] | None] = 0.0, None
    spread = (
        math.sqrt(d.noise[k] ** 2 + 1 - np.mean(d.signal(k)[d.valid] ** 2))
        if d.noise[k] < 3
        else d.noise[k]
    )
    for width in (2**n for n in range(len(counts).bit_length())):
        total, variance, count = sums[:, width:] - sums[:, :-width]
        sigmas, sizes = (
            np.abs(total) / np.sqrt(variance + 1e-9),
            spread * total / np.maximum(count, 1),
        )
        apart = sigmas[::width][
            count[::width] > 0
        ]  # together, they show a departure that oscillates
        together = (
            (np.cbrt(np.mean(apart**2)) - 1) * math.sqrt(4.5 * len(apart)) if len(apart) > 3 else 0
        )
        first = int(np.argmax(sigmas * (np.abs(sizes) > _MATTERS)))
        if abs(sizes[first]) > _MATTERS and (score := max(sigmas[first], together)) > max(
            best[0], _SIGMAS
        ):
            best = score, (float(sizes[first]), first, first + width)
    return best[1]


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
    explains = fitted()[0] - squares > _SIGMAS**2 * values[d.valid].var()
    return (time, min(end, _LATEST * len(t))) if explains else None


def has_transient(d: Diagnostics) -> bool:
    """Tell whether some detector's mean begins with something like a ring-up."""
    return not d.is_discrete and any(_ring_up_time(d, k, signs) for k, signs in _poolings(d))


def _advice(d: Diagnostics, k: int, signs: np.ndarray, start: float) -> str:
    """Word the likely cause, and what to do about it."""
    assert d.origin
    detector, usual = d.setup.detectors[k], "Check the first state, the drive and the pulses"
    if detector.cavity and not d.origin.problem.rings_up:
        return f"{usual}, free the cavity's numbers, or add {named('free')} baseline for its field."
    if d.is_discrete or d.origin.problem.rings_up or not (found := _ring_up_time(d, k, signs)):
        return f"{usual}, or free them."
    time, end = found[0] * d.dt, start + math.ceil(found[1]) * d.dt
    cut = f"{named('t_start')} {end:.4g} to cut it off and leave the first state unstated."
    seen = f"It looks like a signal that rings up in about {time:.2g}."
    if not can_ring_up(detector):
        return f"{seen} Fit that with {named('free')} baseline, or give {cut}"
    if d.is_fitted:  # a fit goes on to try an envelope and a cavity
        return f"{seen} Give {cut}"
    return f"{seen} Let `blochtrack fit` find its cause, or give {cut}"


def findings(d: Diagnostics) -> Iterator[Finding]:
    """Report the first detector whose mean departs from the model's."""
    if not (d.origin and d.is_exact) or d.origin.data.record.overlap:
        return
    record = d.origin.problem.record
    for k, signs in _poolings(d):
        if found := _departure(d, k, signs):
            start = record.starts[record.lengths > 0][0] + d.skipped * d.dt
            size, first, stop = found
            advice = _advice(d, k, signs, start)
            what = "difference of the preparations in" if signs.min() < 0 else "mean of"
            message = (
                f"The {what} {d.names([k])} departs from the model's, by {size:.2f} of the signal "
                f"from t = {start + first * d.dt:.4g} to {start + stop * d.dt:.4g}. {advice}"
            )
            yield Finding("mean_record", message, abs(size) > _MISFIT)
            return


def check(d: Diagnostics) -> Iterator[Finding]:
    """Test the mean, unless a better value explains it. A first state explains too much.

    To start a filter from the centre is honest ignorance, and its mean then has to depart.
    """
    if not d.origin or not (
        d.is_fitted
        or d.origin.model.initial != (0, 0, 0)
        or d.origin.problem.record.prepared is not None
    ):
        return iter(())
    better = d.alternative
    is_explained = (
        better and better.origin and better.origin.model.initial == d.origin.model.initial
    )
    return findings(better if better and is_explained else d)
