"""What can be wrong with a readout although its error is honest."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from blochtrack.inference.diagnosis import clipping
from blochtrack.inference.findings import Finding
from blochtrack.inference.readout import clusters
from blochtrack.inference.readout.shots import Shots
from blochtrack.records.options import named

_RAW_VALUES, _MOST_POINTS = 200_000, 20_000
_SIGMAS, _CHANCE = 5, 1e-6  # of a false alarm
_ASIDE, _CLOUD = 3.5, 0.003  # spreads off the line of the two states, and the share that matters
_GROUPS, _FEWEST = 10, 40  # of neighbouring shots in a class, and the shots in one
_MOVES = 0.15  # of half the distance between the states
_CHANGES = 0.01  # of the error
_TURNS = 2  # in a shot, from which a boxcar loses the signal


def rails(shots: Shots) -> Iterator[Finding]:
    stored = [record.as_stored() for record in shots.records]
    values = [
        record.raw(span)[0][np.arange(span.samples) < record.lengths_in(span)[:, None]]
        for record in stored
        for span in record.excerpt(_RAW_VALUES)
    ]
    if found := clipping.fullest_rail(np.concatenate(values), ["the signal"], stored[0].paired):
        yield clipping.finding(*found, "That hides a part of it", 1.0)


def _aside(points: np.ndarray, labels: np.ndarray) -> float:
    """The share of the shots that lie far to one side of the line through both states."""
    across = points.imag - np.median(points.imag)
    spread = max(np.median(abs(across[labels == label])) for label in (0, 1)) / 0.6745
    left, right = (np.count_nonzero(sign * across > _ASIDE * spread) for sign in (1, -1))
    is_real = spread > 0 and abs(left - right) > _SIGMAS * math.sqrt(left + right)
    return abs(left - right) / len(points) * bool(is_real)


def third_cloud(points: np.ndarray, labels: np.ndarray) -> Iterator[Finding]:
    """`points` are the integrated shots, with the states at -1 and +1."""
    some = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    share = clusters.rarest_cluster(points[some], 3, 0) or _aside(points, labels)
    if share > _CLOUD:
        yield Finding(
            "extra_level",
            f"About {share:.1%} of the shots lie in a third cloud. The likely cause is a state "
            "above the qubit's, which one threshold counts as either of the two. Lower the power "
            "of the readout, or leave those shots out.",
        )


def _range_over_the_run(values: np.ndarray) -> float:
    """Of the means of groups of neighbours, or 0 unless they differ beyond chance."""
    if (count := min(_GROUPS, len(values) // _FEWEST)) < 2 or not values.var():
        return 0.0
    means = np.array([group.mean() for group in np.array_split(values, count)])
    # The last term allows for counts of rare errors, which are far from normal.
    variance = values.var() / len(values) * count + (np.ptp(values) * count / len(values)) ** 2
    return float(np.ptp(means)) * bool(chi2.sf(count * means.var() / variance, count - 1) < _CHANCE)


def drift(points: np.ndarray, wrong: np.ndarray, labels: np.ndarray) -> Iterator[Finding]:
    moves = changes = 0.0
    for label in 0, 1:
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
    signal = (traces[1] - traces[0]) @ np.array([1, 1j])[: shots.quadratures]
    power = np.abs(np.fft.fft(signal, size := 16 * len(signal))) ** 2
    peak, record = int(power.argmax()), shots.records[0]
    frequency = np.fft.fftfreq(size, record.dt)[peak]
    frequency = frequency if shots.quadratures > 1 else abs(frequency)
    around = np.roll(power, -peak)[np.r_[-160:-32, 32:160] % size]
    if abs(frequency) * record.dt * len(signal) > _TURNS and power[peak] > 50 * np.median(around):
        yield Finding(
            "carrier",
            "The signal rides on a tone, which a boxcar and smooth weights average away. Give "
            f"{named('demodulate')} {frequency + sum(record.frequencies):.5g}.",
        )
