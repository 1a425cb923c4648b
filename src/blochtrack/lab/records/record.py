"""`Record`: the raw shots in a stream, their clock, and what is known of each shot."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from blochtrack.lab.records import chain, faults, labels
from blochtrack.lab.records.chain import Drift
from blochtrack.lab.records.layout.source import ArraySource, SegmentSource, Source, to_skip
from blochtrack.lab.records.layout.stopped import lost_shots
from blochtrack.lab.records.options import Reading, Undecided, for_each, named
from blochtrack.lab.records.steering import Steering
from blochtrack.support.checks import LARGEST_VALUE, Vector, first_unusable
from blochtrack.support.errors import InputError

CHUNK_SAMPLES = 1 << 20
_RUNS = 16  # of neighbouring shots in an excerpt; each costs a read
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall in step with no period


class Span(NamedTuple):
    """A part of a record: whole shots, or one stretch of a few long ones."""

    shots: range
    first: int  # the number of the first sample
    samples: int

    @property
    def rows(self) -> slice:
        return slice(self.shots.start, self.shots.stop)


class NoSampleWidth(Undecided):
    """Neither the file nor an option gives it."""


def _sample_width(source: Source, options: Reading) -> float:
    width = source.dt and float(f"{source.dt * options.time_scale:.15g}")
    if options.dt and abs((width or options.dt) / options.dt - 1) < 1e-9:
        return options.dt
    if width:
        return width
    clocks = [name for name, role in source.roles.items() if "clock" in role]
    other = f"'{clocks[0]}' as" if clocks else "name the times with"
    raise NoSampleWidth(
        f"the file does not give the sample width. Give {named('dt')}, or {other} {named('time')}.",
        [{"time": name} for name in clocks if name] or [{"dt": 1}],
    )


def _time_range(source: Source, options: Reading, width: float) -> tuple[np.ndarray, np.ndarray]:
    """How many of each shot's samples come before `t_start`, and how many are kept after it."""
    starts = source.starts * options.time_scale
    lengths = source.lengths

    def samples_before(time: float) -> np.ndarray:
        return np.clip(np.ceil((time - starts) / width - 1e-6), 0, lengths).astype(int)

    # Millions of shots make each such array count, so whole shots share the source's.
    kept = lengths if options.t_stop is None else samples_before(options.t_stop)
    skipped = np.broadcast_to(0, len(lengths))
    if options.t_start is not None:
        skipped = samples_before(options.t_start)
        kept = kept - skipped
    if lengths.any() and kept.max() < options.rebin:
        raise InputError(
            f"no samples are left of shots that run from t = {starts.min():g} to "
            f"{(starts + lengths * width).max():g}. Check {named('t_start')}, "
            f"{named('t_stop')} and {named('rebin')}."
        )
    return skipped, kept


@dataclass(frozen=True, eq=False)
class Record:
    """Raw shots. Lengths, times and samples are those after the time range and the rebinning."""

    name: str
    source: Source
    names: Sequence[str]  # of the detectors
    width: float  # of the source's samples
    rebin: int
    skipped: np.ndarray  # the source's samples before each shot's time range
    kept: np.ndarray  # and those within it
    labels: np.ndarray  # of each shot
    starts: np.ndarray  # the time of each shot's first sample
    prepared: np.ndarray | None  # (shots, 3), the first states
    outcomes: np.ndarray | None  # the final results, as ±1; 0 for a segment that ends no shot
    outcome_axis: np.ndarray  # (shots, 3)
    outcome_error: tuple[float, ...] = (0.0,)  # for a true +1 first, and a true -1 last
    preparation_error: float = 0.0
    skips_missing: bool = False  # then `raw` gives NaN for a sample that was not seen
    factors: np.ndarray | None = None  # (shots, parameters) of `scale_by`
    steering: Steering | None = None  # of a closed loop
    frequencies: tuple[float, ...] = ()  # of each channel's carrier
    delays: tuple[float, ...] = ()  # of each channel
    drift: Drift | None = None  # is taken from the values
    log_jacobian: np.ndarray | None = None  # for a sample of each shot, of an earlier calibration
    overhang: np.ndarray | float = 0.0  # how long the shots went on after the source's last samples
    overlap: int = 0  # of a segment with the one before it, if the shots are segments
    heads: int = 0  # then this many come first, and begin a real shot

    @classmethod
    def of(cls, name: str, source: Source, names: Sequence[str], options: Reading) -> Self:
        """Apply the options' time range, rebinning, labels and delays to a source's shots."""
        count = len(source.channels)
        extras = source.extras
        shots = len(source.lengths)
        # Two detectors may be the quadratures of one channel.
        is_complex = count == 1 and bool(source.paired[0] or options.demodulate)
        if count != len(names) and not (len(names) == 2 and is_complex):
            raise InputError(
                f"reading {', '.join(source.channels[:6])} gives {count} detectors, but the setup "
                f"has {len(names)}. Check {named('channels')} and {named('axes')}."
            )
        width = _sample_width(source, options)
        skipped, kept = _time_range(source, options, width)
        is_moved = options.time_scale != 1 or skipped.any()
        starts = source.starts * options.time_scale + skipped * width if is_moved else source.starts
        prepared = None
        outcomes = None
        axis = options.outcome_axis or (0, 0, 1.0)
        factors = None
        if options.prepared:
            prepared = labels.prepared_states(
                extras[options.prepared], shots, options.prepared_states
            )
        if options.outcomes:
            outcomes = labels.binary_signs("outcomes", extras[options.outcomes], shots)
        axes = labels.outcome_axes(extras[axis], shots) if isinstance(axis, str) else np.array(axis)
        if columns := [extras[name] for key, name in options.per_shot() if key == "scale_by"]:
            factors = np.column_stack(
                [labels.finite_numbers("scale_by", x, shots) for x in columns]
            )
        carriers = options.demodulate and for_each(names[:count], "demodulate", options.demodulate)
        record = cls(
            name,
            source,
            names,
            width,
            options.rebin,
            skipped,
            kept,
            source.labels,
            starts,
            prepared=prepared,
            outcomes=outcomes,
            outcome_axis=np.broadcast_to(axes, (shots, 3)),
            outcome_error=tuple(options.outcome_error or [0.0]),
            preparation_error=options.preparation_error,
            skips_missing=options.missing == "skip",
            factors=factors,
            frequencies=tuple(carriers or ()),
        )
        return record.delayed(for_each(names, "delay", options.delay)) if options.delay else record

    def delayed(self, delays: Sequence[float]) -> Self:
        """Delay each detector, in the setup's unit. Shots end where the latest channel does."""
        if self.shares_channel and len(set(delays)) > 1:
            raise InputError(
                f"two detectors share one channel, so they have one {named('delay')}, not "
                f"{list(delays)}. Give one."
            )
        record = replace(self, delays=tuple(delays[: len(self.source.channels)]))
        if min(delays) < self.earliest:
            raise InputError(
                f"a {named('delay')} of {min(delays):.4g} for "
                f"{self.names[delays.index(min(delays))]} "
                "needs samples from before the shots begin. Delay the other detectors instead, or "
                f"raise {named('t_start')}."
            )
        is_past_all = max(delays) > self.width * self.source.lengths.max(initial=0)
        if is_past_all or (self.longest and not record.longest):
            raise InputError(
                f"{named('delay')} {max(delays):g} is longer than every shot, so no sample is "
                "left. Give it in the setup's unit of time."
            )
        return record

    @property
    def earliest(self) -> float:
        """The lowest delay that leaves at most one sample missing."""
        return float(-(self.skipped[self.kept > 0].min(initial=2**62) + 1) * self.width)

    @property
    def dt(self) -> float:
        return self.width * self.rebin

    @cached_property
    def lengths(self) -> np.ndarray:
        if not (lost := max((chain.lookahead(d / self.width) for d in self.delays), default=0)) > 0:
            return self.kept // self.rebin if self.rebin > 1 else self.kept
        return np.clip(self.source.lengths - self.skipped - lost, 0, self.kept) // self.rebin

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    @property
    def shares_channel(self) -> bool:
        """Whether two detectors are the quadratures of one channel."""
        return len(self.source.channels) < len(self.names)

    @property
    def paired(self) -> list[bool]:
        """Whether each detector has I and Q."""
        per_channel = [paired or bool(self.frequencies) for paired in self.source.paired]
        return per_channel * 2 if self.shares_channel else per_channel

    @property
    def is_mixed(self) -> bool:
        """Whether its values are demodulated or averaged, which hides the digitiser's levels."""
        return self.rebin > 1 or bool(self.frequencies) or any(self.delays) or bool(self.drift)

    def without_source(self) -> Self:
        """Give a copy that knows all but its samples, and so outlives its file."""
        source: Any = None
        twin = replace(self, source=source, steering=None)
        vars(twin).update(lengths=self.lengths, unread=self.unread)
        return twin

    def as_stored(self) -> Self:
        return replace(self, rebin=1, frequencies=(), delays=(), drift=None)

    def rebinned(self, factor: int) -> Self:
        return replace(self, rebin=self.rebin * factor)

    def after(self, samples: int) -> Self:
        """Without each shot's first samples, and so without its first state."""
        cut = np.minimum(samples * self.rebin, self.kept)
        return replace(
            self,
            skipped=self.skipped + cut,
            kept=self.kept - cut,
            starts=self.starts + cut * self.width,
            prepared=None,
        )

    def segmented(self, length: int, overlap: int) -> Self:
        """Each shot cut into segments of `length` new samples, after `overlap` repeated ones."""
        counts = np.maximum(-(-(self.lengths - overlap) // length) - 1, 0)
        heads = np.arange(len(counts))
        parents = np.concatenate([heads, np.repeat(heads, counts)])
        firsts = length * np.concatenate([0 * heads, *(np.arange(1, n + 1) for n in counts)])
        outcomes = None
        if self.outcomes is not None:
            outcomes = self.outcomes[parents] * (firsts == length * counts[parents])
        return replace(
            self,
            source=SegmentSource(self.source, parents),
            skipped=self.skipped[parents] + firsts * self.rebin,
            kept=np.minimum(self.lengths[parents] - firsts, length + overlap) * self.rebin,
            prepared=None if self.prepared is None else self.prepared[parents],
            outcomes=outcomes,
            outcome_axis=self.outcome_axis[parents],
            overhang=np.broadcast_to(self.overhang, len(heads))[parents],
            factors=None if self.factors is None else self.factors[parents],
            steering=self.steering and self.steering._replace(rows=self.steering.rows[parents]),
            drift=self.drift and self.drift._replace(places=self.drift.places[parents]),
            overlap=overlap,
            heads=len(heads),
        )

    def with_values(self, shots: np.ndarray, values: np.ndarray) -> Self:
        """Give some shots with values[shot, sample, detector] in place of what `raw` gives."""
        source = ArraySource(values[:, :, : len(self.source.channels)], self.names, self.dt)
        source.lengths = np.minimum(self.lengths[shots], values.shape[1])
        outcomes = None
        if self.outcomes is not None:
            outcomes = self.outcomes[shots] * (source.lengths == self.lengths[shots])
        return replace(
            self.as_stored(),
            source=source,
            width=self.dt,
            skipped=0 * source.lengths,
            kept=source.lengths,
            starts=np.zeros(len(shots)),
            prepared=None if self.prepared is None else self.initial((0, 0, 0), 0.0)[shots],
            outcomes=outcomes,
            outcome_axis=self.outcome_axis[shots],
            overhang=self.unread[shots],
            factors=self.factors_of(shots),
            steering=None,
            log_jacobian=None,
            overlap=0,
            heads=0,
        )

    def initial(self, otherwise: Vector, error: float | None = None) -> np.ndarray:
        """Give each shot's first Bloch vector (shots, 3), shrunk by the preparation error.

        `error` overrides that probability. A later segment starts from the maximally mixed state.
        """
        states = self.prepared
        if states is None:
            states = np.broadcast_to(otherwise, (len(self.lengths), 3))
        if error := self.preparation_error if error is None else error:
            states = (1 - 2 * error) * states
        return states * (np.arange(len(states)) < self.heads)[:, None] if self.overlap else states

    @cached_property
    def unread(self) -> np.ndarray:
        """The time from each shot's last sample that is kept to its true end."""
        left = self.source.lengths - self.skipped - self.lengths * self.rebin
        return np.asarray(left * self.width + self.overhang)

    def factors_of(self, shots: Any) -> np.ndarray | None:
        return None if self.factors is None else self.factors[shots]

    def controls(self, shots: Any, first: int, samples: int) -> tuple[np.ndarray | None, ...]:
        """Read a closed loop's drive and axes in that many samples of some shots."""
        if not self.steering:
            return None, None
        origin = self.skipped[shots] + first * self.rebin
        return self.steering.read(shots, origin, self.lengths[shots] - first, samples, self.rebin)

    def lengths_in(self, span: Span) -> np.ndarray:
        return np.clip(self.lengths[span.rows] - span.first, 0, span.samples)

    def whole(self) -> Span:
        return Span(range(len(self.lengths)), 0, self.longest)

    def spans(self, together: int = 1, uncut: bool = False) -> Iterator[Span]:
        """All samples. Long shots come `together` at a time, which is faster but mixes rows.

        They come in stretches, unless they are to stay `uncut`.
        """
        size = max(CHUNK_SAMPLES // self.rebin, 1)
        start = 0
        while start < len(self.lengths):
            longest = np.maximum.accumulate(self.lengths[start : start + 2**15])
            count = int(np.sum(longest * np.arange(1, len(longest) + 1) <= size))
            shots = range(start, start + min(max(count, together), len(longest)))
            samples = int(longest[len(shots) - 1])
            stretch = max(size // len(shots), 1)
            stretch = max(samples, 1) if uncut else stretch
            for first in range(0, samples, stretch):
                yield Span(shots, first, min(stretch, samples - first))
            start = shots.stop

    def cuts_shots(self, size: int) -> bool:
        """Tell whether an excerpt of that size would hold only the beginnings of its shots."""
        return self.longest * min(int(np.count_nonzero(self.lengths)), _RUNS) > size

    def excerpt(self, size: int, runs: int = _RUNS) -> list[Span]:
        """Pick about `size` samples, in runs of neighbouring shots that are spread over the record.

        Shots that are too long for that are cut short. Segments of long shots follow each other
        in time, so each run of them begins at another place within its part of the record.
        """
        filled = np.flatnonzero(self.lengths)
        samples = min(self.longest, size // min(len(filled), runs))
        fraction = min(size / np.minimum(self.lengths, samples).sum(), 1)
        runs = min(math.ceil(fraction * len(filled)), runs)
        spans = []
        edges = np.linspace(0, len(filled), runs + 1, dtype=int)
        for run, (low, high) in enumerate(pairwise(edges)):
            count = math.ceil(fraction * (high - low))
            if self.overlap:
                low += int(run * _GOLDEN % 1 * (high - low - count + 1))
            spans.append(Span(range(filled[low], filled[low + count - 1] + 1), 0, samples))
        return spans

    @property
    def unused_of_each_shot(self) -> list[str]:
        """The file's datasets that have a number for each shot, and play no role."""
        source = self.source
        count = len(self.lengths)
        variables = source.contents.variables if hasattr(source, "contents") else []
        unused = (v for v in variables if v.name not in source.roles)
        return [v.name for v in unused if v.size == count > 1 and v.is_numeric]

    def raw(
        self, span: Span, history: int = 0, checked: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read values [shot, sample, detector], which are 0 past a shot's end and not for writing.

        `history` earlier samples come first, and the second result counts those that each shot
        has. A caller that notices unusable values itself may leave them unchecked.
        """
        before = history * self.rebin
        count = span.samples * self.rebin
        origin = self.skipped[span.rows] + span.first * self.rebin
        ends = self.lengths_in(span) * self.rebin
        with faults.reading(self.name), np.errstate(invalid="ignore", over="ignore"):
            values = chain.read_aligned(
                self.source,
                span.shots,
                origin - before,
                before + count,
                cycles=[frequency * self.width for frequency in self.frequencies],
                delays=[delay / self.width for delay in self.delays],
            )
            usable = (np.abs(values[:, :before]) < LARGEST_VALUE).all(axis=2)
            lost = lost_shots(self.source, values[:, before:], ends)
            if len(lost) and not self.skips_missing:
                shot = span.shots[lost[0]]
                place, _ = self.source.place(shot, int(origin[lost[0]]), 0)
                raise InputError(
                    f"{place}: shot {shot} holds only zeros from here on, as after a missed "
                    f"trigger. Remove such shots. {to_skip()}"
                )
            if self.skips_missing:
                values = self._with_missing_as_nan(values)
                values[lost] = np.nan
                usable = np.ones_like(usable)
            if self.drift:
                values = values - self.drift.at(span.rows, origin - before, before + count)
            usable &= np.arange(-before, 0) >= -origin[:, None]
            if (ends < count).any() or not usable.all():
                kept = np.hstack([usable, np.arange(count) < ends[:, None]])
                values = np.where(kept[:, :, None], values, 0)
            if checked and not self.skips_missing:
                self._check(values[:, before:], span.shots, origin)
        known = np.cumprod(usable[:, ::-1], axis=1).sum(axis=1) // self.rebin
        if self.rebin > 1:
            values = values.reshape(len(values), -1, self.rebin, values.shape[2]).mean(axis=2)
        return values[:, :, [0, 0]] if self.shares_channel else values, known

    def _with_missing_as_nan(self, values: np.ndarray) -> np.ndarray:
        is_missing = ~(np.abs(values) < LARGEST_VALUE)
        for fill in filter(None, self.source.blanks):  # 0 is a value like any other
            is_missing |= (values.real == fill) | (values.imag == fill)
        return np.where(is_missing, np.nan, values)

    def _check(self, values: np.ndarray, shots: range, origin: np.ndarray) -> None:
        if index := first_unusable(np.abs(values) if any(self.paired) else values):
            row, sample, channel = index
            ahead = chain.lookahead(self.delays[channel] / self.width) if self.delays else 0
            place = shots[row], max(int(origin[row] + sample) + ahead, 0), channel
            raise InputError(self.source.fault(*place, values[index]))
