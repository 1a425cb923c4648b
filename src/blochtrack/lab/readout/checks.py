"""What can be wrong with a readout although its error is honest."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import clipping
from blochtrack.lab.likelihood.emissions import find_counts
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.readout.shots import NEITHER, Shots
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record, Span
from blochtrack.support import wording

_RAW_VALUES = 200_000
_FEWEST_VALUES, _FEWEST_IN_A_CLOUD = 200, 10  # with fewer values, none can be called rare
_CHANCE = 1e-6  # of a false alarm
_GROUPS, _FEWEST = 10, 40  # of neighbouring shots in a class, and the shots in one
_MOVES = 0.15  # of half the distance between the states
_CHANGES = 0.01  # of the error
_TURNS = 2  # in a shot, from which a boxcar loses the signal


def _excerpt(record: Record, size: int) -> list[Span]:
    """Pick about that many values, and a small record in one read."""
    return (
        [record.whole()] if len(record.lengths) * record.longest <= size else record.excerpt(size)
    )


class Stored(NamedTuple):
    """Some of the values[sample, channel] as they were stored."""

    values: np.ndarray
    paired: Sequence[bool]
    are_counts: bool

    @classmethod
    def of(cls, shots: Shots) -> "Stored":
        stored, parts = [record.as_stored() for record in shots.records], []
        for record, classes in zip(stored, shots.classes, strict=True):
            for span in _excerpt(record, _RAW_VALUES):
                order = np.argsort(classes[span.rows], kind="stable")  # so neighbours are alike
                inside = np.arange(span.samples) < record.lengths_in(span)[order, None]
                parts.append(record.raw(span)[0][order][inside])
        values, paired = np.concatenate(parts), stored[0].paired
        return cls(values, paired, not paired[0] and bool(find_counts(values[:, 0].real, 1)))


def rails(stored: Stored) -> Iterator[Finding]:
    """Look for a rail. Counts pile up at 0 without one."""
    found = clipping.fullest_rail(stored.values, ["the signal"], stored.paired)
    if found and not stored.are_counts:
        yield clipping.finding(*found, "That hides a part of it", 1.0)


def glitches(shots: Shots, are_counts: bool) -> np.ndarray:
    """Mark the shots with a sample that lies far outside the bulk of all values, as in a fit."""
    some = np.concatenate(
        [
            record.raw(span._replace(samples=shots.samples))[0][shots_used[span.rows]]
            for record, shots_used in zip(
                shots.records, (c != NEITHER for c in shots.classes), strict=True
            )
            for span in _excerpt(record, max(_RAW_VALUES, _FEWEST * shots.samples))
        ]
    )
    if some.size < _FEWEST_VALUES:
        return np.zeros(len(shots.labels), bool)
    screen, plain = (
        Screen.of_raw(some, np.ones(some.shape[:2], bool), are_counts),
        replace(shots, iq_angle=None),
    )
    marks, far = [], []
    for block in plain.blocks("Looking for glitches"):
        marks.append(screen.beyond(block.samples))
        far.append(block.samples[marks[-1], 0])
    found, points = np.concatenate(marks), np.concatenate(far)
    if shots.samples == 1 and len(points) >= _FEWEST_IN_A_CLOUD:
        width = max(own.gain for own in screen.calibration.quadratures)
        if 0 < np.median(np.abs(points - np.median(points, axis=0)).max(axis=1)) < width:
            found[:] = False  # they are a state
    left = np.bincount(shots.labels[~found], minlength=len(shots.counts))
    return found & (2 * left > shots.counts).all()


def outliers(found: np.ndarray) -> Iterator[Finding]:
    if count := int(found.sum()):
        yield Finding(
            "outliers",
            f"Left out {wording.counted(count, 'shot')} of {len(found)} for a sample that lies far "
            f"from all others. Such shots can add up to {found.mean():.2g} to the error. Look for "
            "their source, such as a digitiser that drops samples.",
        )


def _range_over_the_run(values: np.ndarray) -> float:
    """Of the means of groups of neighbours, or 0 unless they differ beyond chance."""
    if (count := min(_GROUPS, len(values) // _FEWEST)) < 2 or not values.var():
        return 0.0
    edges = np.linspace(0, len(values), count + 1).astype(int)
    means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    # The last term allows for counts of rare errors, which are far from normal.
    variance = values.var() / len(values) * count + (np.ptp(values) * count / len(values)) ** 2
    return float(np.ptp(means)) * bool(chdtrc(count - 1, count * means.var() / variance) < _CHANCE)


def drift(points: np.ndarray, wrong: np.ndarray, labels: np.ndarray) -> Iterator[Finding]:
    """Look at each state's summed shots and at its errors, in the order of the run."""
    ground, excited = (
        np.median(points[labels == c].real) + 1j * np.median(points[labels == c].imag)
        for c in (0, 1)
    )
    points, moves, changes = (points - ground) / ((excited - ground) / 2 or 1), 0.0, 0.0
    for label in range(labels.max() + 1):
        for part in points[labels == label].real, points[labels == label].imag:
            moves = max(moves, _range_over_the_run(part.clip(*np.quantile(part, [0.1, 0.9]))))
        changes = max(changes, _range_over_the_run(wrong[labels == label].astype(float)))
    what = [f"a state's signal moves by {moves / 2:.0%} of the distance between the two"] * (
        moves > _MOVES
    ) + [f"a state's error changes by {changes:.2g}"] * (changes > _CHANGES)
    if what:
        yield Finding(
            "mixed_shots",
            f"The readout drifts over the run: {', and '.join(what)}. The error is the mean over "
            "the run. Interleave the two preparations, and renew the weights more often.",
        )


def carrier(shots: Shots, traces: np.ndarray) -> Iterator[Finding]:
    """A difference of the mean traces[class, sample, quadrature] that turns."""
    if shots.samples < 8 * _TURNS:
        return
    signal = (traces[-1] - traces[0]) @ np.array([1, 1j])[: shots.quadratures]
    power = np.abs(np.fft.fft(signal, size := 16 * len(signal))) ** 2
    record = shots.records[0]
    if record.frequencies and not record.source.paired[0]:  # a real tone keeps its mirror image
        turns = (np.fft.fftfreq(size) + 2 * record.frequencies[0] * record.dt + 0.5) % 1 - 0.5
        power = np.where(np.abs(turns) * len(signal) < 2 * _TURNS, np.median(power), power)
    peak = int(power.argmax())
    frequency = np.fft.fftfreq(size, record.dt)[peak]
    frequency = frequency if shots.quadratures > 1 else abs(frequency)
    around = np.roll(power, -peak)[np.r_[-160:-32, 32:160] % size]
    if abs(frequency) * record.dt * len(signal) > _TURNS and power[peak] > 50 * np.median(around):
        yield Finding(
            "carrier",
            "The signal rides on a tone, which a boxcar and smooth weights average away. Give "
            f"{named('demodulate')} {frequency + sum(record.frequencies):.5g}.",
        )
