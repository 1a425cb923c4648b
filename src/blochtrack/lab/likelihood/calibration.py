"""`Calibration`: from raw values to u."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from blochtrack.lab.likelihood.emissions import Emission, Gaussian, Scale, stated_emission
from blochtrack.lab.records.options import Reading, for_each, named
from blochtrack.lab.records.record import Record, Span
from blochtrack.qubit import kernels
from blochtrack.qubit.model import Setup
from blochtrack.support import parallel
from blochtrack.support.errors import InputError

_TILE = 1 << 17  # samples × lanes in one call of the kernel; fewer leave threads waiting in turn
_PLAIN = Gaussian()


def predictors(coefficients: Sequence[float]) -> list[list[float]]:
    """Give the best predictor of each order from 0 on, by Levinson's recursion in reverse."""
    by_order = [list(coefficients)]
    while a := by_order[0]:
        if not abs(last := a[-1]) < 1:
            raise InputError("the whitening is not stable.")
        pairs = zip(a[:-1], a[-2::-1], strict=True)
        by_order.insert(0, [(x + last * y) / (1 - last**2) for x, y in pairs])
    return by_order


@lru_cache(maxsize=256)
def _taps(whitening: tuple[float, ...], steady: bool) -> np.ndarray:
    """Give the filter [history, lag]. A sample with too little history gets a shorter one."""
    rows, precision = [], 1.0
    for a in reversed(predictors(whitening)):
        scale = (1 - sum(a)) * precision / (1 - sum(whitening)) ** 2 if steady else 1 / (1 - sum(a))
        rows.append([scale, *(-scale * x for x in a), *[0.0] * (len(whitening) - len(a))])
        precision *= 1 - sum(a[-1:]) ** 2
    return np.array(rows[::-1])


class Quadrature(NamedTuple):
    """How one detector's values x become u. The fields are the reading options.

    v = (Re[x exp(-i iq_angle)] - offset) / gain,  u_k = (v_k - Σ a_j v_(k-j)) / (1 - Σ a_j)
    """

    iq_angle: float = 0.0
    offset: float = 0.0
    gain: float = 1.0
    whitening: tuple[float, ...] = ()

    def apply(self, raw: np.ndarray, out: np.ndarray, row: int, steady: bool = False) -> None:
        """Fill out[sample, row, lane] from raw[history and samples, I or Q, lane].

        If the signal was `steady` before the shot, its first samples also tell of that time. They
        are then weighted by their real precision, or a fit would bend tau_meas to make up for it.
        """
        weights = np.array([math.cos(self.iq_angle), math.sin(self.iq_angle), -self.offset])
        taps = _taps(self.whitening, steady)
        ring = kernels.empty(1 << len(self.whitening).bit_length(), raw.shape[2])
        kernels.linear.calibrate(raw, weights / self.gain, taps, ring, out, row)

    @property
    def log_slopes(self) -> np.ndarray:
        """Give the logarithm of du/dv, by the number of earlier samples that a sample has."""
        return np.log(_taps(self.whitening, False)[:, 0])

    @property
    def log_jacobian(self) -> float:
        """Give the logarithm of |du/dx| for a sample that has its whole history."""
        return float(self.log_slopes[-1] - math.log(abs(self.gain)))


class Chunk(NamedTuple):
    """A span of a record, calibrated."""

    span: Span
    values: np.ndarray  # u[shot, sample, detector], 0 past a shot's end
    lengths: np.ndarray  # within the span
    log_jacobian: np.ndarray  # of the whitening, for each shot
    left_out: np.ndarray | int = 0  # each shot's samples that were set to 0, which tells nothing
    glitches: int = 0  # that they were left out for
    spoilt: np.ndarray | None = None  # [shot, sample] of what is left out
    steering: tuple[np.ndarray | None, ...] = None, None  # a closed loop's drive and axes


def to_lanes(values: np.ndarray) -> np.ndarray:
    """Convert one detector's values[shot, sample] to [sample, I or Q, lane]."""
    parts: Any = values[:, :, None]
    parts = parts.view(float) if values.dtype.kind == "c" else parts
    raw = kernels.empty(values.shape[1], parts.shape[2], kernels.lanes_for(len(values)))
    raw[:, :, len(values) :] = parts[0, :, :, None]  # a zero would be an outlier once calibrated
    kernels.shots.to_lanes(parts, raw)
    return raw


def subtract(values: np.ndarray, baseline: Sequence[float], start: int) -> None:
    """Subtract a baseline from values[sample, shot], which begin at the sample `start`."""
    if part := baseline[start : start + len(values)]:
        values[: len(part)] -= np.array(part)[:, None]


def highpass_step(corner: float, dt: float) -> float:
    """Give the c of u_k = v_k + c (Σ_(j≤k) v_j - v_k / 2), which undoes a one-pole high-pass."""
    return 2 * math.tanh(math.pi * corner * dt)


def undo_highpass(values: np.ndarray, step: float, before: Any = 0.0) -> np.ndarray:
    """Add the integral to values[sample, shot], whose earlier samples have the sum `before`.

    It gives the sum up to their end. What the coupling held when a shot began is left as an offset.
    """
    sums = np.cumsum(values, axis=0)
    sums += before
    values *= 1 - step / 2
    values += step * sums
    return np.asarray(sums[-1:].sum(axis=0))


def spread_forward(mask: np.ndarray, count: int) -> np.ndarray:
    """Extend a mask [shot, sample] over the `count` samples after each marked one."""
    sums = np.cumsum(mask, axis=1)
    sums[:, count + 1 :] -= sums[:, : -count - 1].copy()
    return np.asarray(sums > 0)


def without_missing(raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put the mean in place of each NaN of raw[shot, sample, detector], and mark [shot, sample]."""
    is_nan = np.isnan(raw)
    means = np.where(is_nan, 0, raw).sum(axis=(0, 1)) / (~is_nan).sum(axis=(0, 1)).clip(1)
    return np.where(is_nan, means, raw), np.asarray(is_nan.any(axis=2))


def _angles(record: Record, given: list[float] | None, needed: bool) -> list[float]:
    """Give each detector's IQ angle, or raise an InputError if one is missing or needless."""
    if given and not any(record.paired):
        raise InputError(
            f"{named('iq_angle')} is given, but the values are real. Name a pair such as I+Q "
            f"in {named('channels')} or an axis iq in {named('axes')}, or leave it out."
        )
    if needed and not given and any(record.paired):
        raise InputError(
            f"the values are I and Q, not real numbers. Give {named('iq_angle')}, the angle of "
            "the quadrature that carries the signal, or let a fit find it."
        )
    if record.shares_channel and given and len(given) < 2:
        raise InputError(
            f"two detectors share one channel, so {named('iq_angle')} needs an angle for each, "
            "such as 0,1.5708."
        )
    angles = for_each(record.names, "iq_angle", given or [0.0])
    return [angle if paired else 0.0 for angle, paired in zip(angles, record.paired, strict=True)]


@dataclass(frozen=True)
class Calibration:
    """A quadrature for each detector. A sample whose |u| exceeds its limit is left out."""

    quadratures: tuple[Quadrature, ...]
    limits: tuple[float, ...] = ()
    baselines: tuple[tuple[float, ...], ...] = ()  # taken from each detector's first samples of u
    emission: Emission = _PLAIN
    highpass: tuple[float, ...] = ()  # each detector's corner in cycles, if any has one

    @classmethod
    def of(cls, record: Record, options: Reading, needs_angles: bool = True) -> Self:
        """Build it as the reading options state it. A fit can find the angles itself."""
        names, whitening = record.names, options.whitening or [[]]
        if len(whitening) == 1 < len(whitening[0]) == len(names):
            raise InputError(
                f"{named('whitening')} could be one list for all detectors, or one number for "
                "each. Give a list for each."
            )
        fields = (
            _angles(record, options.iq_angle, needs_angles),
            for_each(names, "offset", options.offset),
            for_each(names, "gain", options.gain),
            map(tuple, for_each(names, "whitening", whitening)),
        )
        baselines = tuple(map(tuple, for_each(names, "baseline", options.baseline or [[]])))
        baselines = baselines if any(baselines) else ()
        corners = tuple(for_each(names, "highpass", options.highpass or [0.0]))
        if max(corners, default=0) * record.dt >= 0.5:
            raise InputError(
                f"{named('highpass')} {max(corners):g} lies above half the sampling rate, "
                f"{0.5 / record.dt:g}. Give it in cycles per unit of the setup's time."
            )
        quadratures = tuple(map(Quadrature, *fields))
        corners = corners if any(corners) else ()
        return cls(quadratures, (), baselines, stated_emission(options), corners)

    def options(self, record: Record) -> dict[str, Any]:
        """Give the reading options that give this calibration of that record."""
        angles, offsets, gains, whitening = map(list, zip(*self.quadratures, strict=True))
        reading: dict[str, Any] = {"dt": float(f"{record.width / record.source.stride:.15g}")}
        reading |= {"iq_angle": angles} if any(record.paired) else {}
        reading |= {"offset": offsets, "gain": gains, "rebin": record.rebin}
        reading |= {"delay": list(record.delays)} if record.delays else {}
        reading |= {"drift": record.drift.time} if record.drift else {}
        reading |= {"highpass": list(self.highpass)} if self.highpass else {}
        reading |= {"baseline": list(map(list, self.baselines))} if self.baselines else {}
        return reading | {"whitening": list(map(list, whitening))} | self.emission.options()

    def scale(self, setup: Setup, dt: float) -> Scale:
        """Give what the emission needs to know of the one detector that it can have."""
        _, offset, gain, _ = self.quadratures[0]
        return Scale(offset, gain, dt / setup.tau_meas[0])

    @property
    def is_plain(self) -> bool:
        """Tell whether it leaves real values as they are."""
        is_shifted = self.baselines or self.highpass
        return not is_shifted and all(q == Quadrature() for q in self.quadratures)

    def log_jacobian_of_highpass(self, dt: float) -> float:
        """Give what undoing the AC couplings adds to the log density of a sample."""
        return sum(math.log1p(highpass_step(corner, dt) / 2) for corner in self.highpass)

    def integrate(self, values: np.ndarray, dt: float, before: Any = 0.0) -> None:
        """Undo the AC couplings in u[shot, sample, detector], after the sums [shot, detector]."""
        before = np.broadcast_to(before, (len(values), values.shape[2]))
        for k, corner in enumerate(self.highpass):
            undo_highpass(values[:, :, k].T, highpass_step(corner, dt), before[:, k])

    def _sums_before(self, record: Record, span: Span, threads: int) -> Any:
        """Sum the samples that precede a span of long shots, as the couplings have left them."""
        coupled = replace(self, highpass=(), limits=())
        size = max(span.samples, _TILE // len(span.shots))
        firsts = range(0, span.first, size)
        earlier = (Span(span.shots, n, min(size, span.first - n)) for n in firsts)
        return sum(coupled.read(record, part, threads).values.sum(axis=1) for part in earlier)

    @property
    def order(self) -> int:
        """Give the longest whitening's number of coefficients."""
        return max((len(q.whitening) for q in self.quadratures), default=0)

    def read(self, record: Record, span: Span, threads: int = 1, checked: bool = True) -> Chunk:
        """Calibrate a span. Values that need no calibration can be left unchecked."""
        lengths = record.lengths_in(span)
        is_copied = any(record.paired) or not self.is_plain
        earlier = span.first + int(record.skipped[span.rows].max(initial=0)) // record.rebin
        history = min(self.order, earlier)
        raw, known = record.raw(span, history, checked or is_copied or not self.emission.is_plain)
        raw, missing = without_missing(raw) if record.skips_missing else (raw, None)
        values = self.apply(raw, history, threads, span.first, known)
        if self.highpass:
            self.integrate(values, record.dt, self._sums_before(record, span, threads))
        if is_copied and (lengths < span.samples).any():
            values[np.arange(span.samples) >= lengths[:, None]] = 0
        log_jacobian = lengths * float(self.log_jacobian_of_highpass(record.dt))
        for slopes in (q.log_slopes for q in self.quadratures if q.whitening):
            lacking = np.append(0, np.cumsum(slopes - slopes[-1]))  # summed over the first samples
            first, stop = (np.minimum(n, len(slopes)) for n in (known, known + lengths))
            log_jacobian += lengths * slopes[-1] + lacking[stop] - lacking[first]
        chunk, far = Chunk(span, values, lengths, log_jacobian), self.glitches(raw, values, threads)
        chunk = chunk._replace(steering=record.controls(span.rows, span.first, span.samples))
        if far is None and missing is None:
            return chunk
        record.raw(span)  # an overload is no glitch, and is refused
        return self._leave_out(chunk, far, missing)

    def glitches(self, raw: np.ndarray, values: np.ndarray, threads: int = 1) -> np.ndarray | None:
        """Mark [shot, sample] of what is beyond a limit or impossible, or give None."""
        far = self.beyond_limits(values, threads)
        strays = self.emission.strays(raw[:, :, 0]) if self.emission.is_discrete else None
        if strays is None:
            return far
        return strays if far is None else far | strays

    def _leave_out(self, chunk: Chunk, far: np.ndarray | None, missing: np.ndarray | None) -> Chunk:
        """Set glitches and missing samples to 0, with those that the whitening takes from them."""
        samples = chunk.span.samples
        inside = np.arange(samples) < chunk.lengths[:, None]
        spoilt = np.zeros_like(inside)
        glitches = 0
        if missing is not None:
            spoilt = spread_forward(missing, self.order)[:, -samples:] & inside
        if far is not None:
            far = far & inside & ~spoilt
            echoes = np.pad(spread_forward(far, max(self.order - 1, 0)), ((0, 0), (1, 0)))[:, :-1]
            glitches = int((far & ~echoes).sum() if self.order else far.sum())
            spoilt = spoilt | spread_forward(far, self.order) & inside
        left_out = spoilt.sum(axis=1)
        return chunk._replace(
            values=np.where(spoilt[:, :, None], 0, chunk.values),
            log_jacobian=chunk.log_jacobian
            - left_out * sum(q.log_slopes[-1] for q in self.quadratures),
            left_out=left_out,
            glitches=glitches,
            spoilt=spoilt,
        )

    def beyond_limits(self, values: np.ndarray, threads: int = 1) -> np.ndarray | None:
        """Mark [shot, sample] of the glitches, or None if there is none."""
        if not self.limits:
            return None
        limits, parts = np.array(self.limits, float), np.array_split(values, threads)
        tiled = np.tile(limits, kernels.WIDTH)
        if not any(parallel.each(lambda part: kernels.shots.exceeds(part, tiled), parts, threads)):
            return None
        return np.asarray((np.abs(values) > limits).any(axis=2))

    def apply(
        self,
        raw: np.ndarray,
        history: int = 0,
        threads: int = 1,
        start: int = 0,
        known: np.ndarray | None = None,
    ) -> np.ndarray:
        """Compute u[shot, sample, detector] from raw values, of which the first are `history`.

        Each shot has the last `known` of those, or all, and u begins at its sample `start`. The
        work goes in tiles of shots that know alike.
        """
        if self.is_plain and raw.dtype.kind != "c":
            return raw[:, history:]
        samples = raw.shape[1] - history
        counts = np.full(len(raw), history) if known is None else known
        values = np.empty((len(raw), samples, raw.shape[2]))
        size = max(_TILE // max(samples, 1) // kernels.WIDTH, 1) * kernels.WIDTH
        edges = np.union1d(
            [*range(0, len(raw), size), len(raw)], np.flatnonzero(np.diff(counts)) + 1
        )

        def fill(tile: tuple[slice, int]) -> None:
            shots, first = tile
            target = values[shots, first : first + _TILE // kernels.WIDTH]
            used = min(counts[shots.start] + first, self.order)
            part = raw[shots, history + first - used : history + first + target.shape[1]]
            out = kernels.empty(*target.shape[1:], kernels.lanes_for(len(part)))
            for k, quadrature in enumerate(self.quadratures):
                quadrature.apply(to_lanes(part[:, :, k]), out, k)
            kernels.shots.to_shots(out, target)

        firsts = range(0, samples, _TILE // kernels.WIDTH)
        tiles = [(slice(*pair), first) for pair in pairwise(edges.astype(int)) for first in firsts]
        parallel.each(fill, tiles, threads)
        for k, baseline in enumerate(self.baselines):
            subtract(values[:, :, k].T, baseline, start)
        return values
