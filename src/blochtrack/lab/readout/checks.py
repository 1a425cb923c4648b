"""What can be wrong with a readout although its error is honest."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.diagnosis import clipping
from blochtrack.lab.likelihood.emissions import Emission, find_bits, find_counts
from blochtrack.lab.likelihood.glitches import Screen
from blochtrack.lab.readout.clouds import Clouds
from blochtrack.lab.readout.shots import NEITHER, PAIRS, STATES, Shots, assignment_error
from blochtrack.lab.records.options import named
from blochtrack.lab.records.record import Record
from blochtrack.support import wording

_RAW_VALUES = 200_000
_FEWEST_VALUES, _FEWEST_IN_A_CLOUD = 200, 10  # with fewer values, none can be called rare
_FALSE_ALARM = 1e-6  # its probability
_GROUPS, _FEWEST = 10, 40  # of neighbouring shots in a class, and the shots in one
_MOVES = 0.075  # of the distance between the states
_CHANGES = 0.01  # of the error
_CYCLES = 2  # in a shot, from which a boxcar loses the signal
_RAREST_LEVEL = 0.003  # of the shots
_WORST_PREPARATION = 0.2  # the fraction of a state's shots that may start in another one


def stored_values(shots: Shots) -> np.ndarray:
    """Give some of the values[sample, channel] as they were stored."""
    parts = []
    for record, classes in zip(map(Record.as_stored, shots.records), shots.classes, strict=True):
        for span in record.excerpt(_RAW_VALUES):
            order = np.argsort(classes[span.rows], kind="stable")  # so neighbours are alike
            inside = np.arange(span.samples) < record.lengths_in(span)[order, None]
            parts.append(record.raw(span)[0][order][inside])
    return np.concatenate(parts)


def find_emission(shots: Shots, stored: np.ndarray) -> Emission | None:
    if shots.records[0].paired[0]:
        return None
    return shots.emission or find_bits(stored[:, 0].real) or find_counts(stored[:, 0].real, 1)


def rails(shots: Shots, stored: np.ndarray) -> list[Finding]:
    rail = clipping.fullest_rail(stored, ["the signal"], shots.records[0].source.paired)
    return [clipping.finding(*rail, "That hides a part of it", 1.0)] if rail else []


def find_glitches(shots: Shots) -> np.ndarray:
    """Mark the shots with a sample that lies far outside the bulk of all values, as in a fit."""
    parts = [
        record.raw(span._replace(samples=shots.samples))[0][classes[span.rows] != NEITHER]
        for record, classes in zip(shots.records, shots.classes, strict=True)
        for span in record.excerpt(max(_RAW_VALUES, _FEWEST * shots.samples))
    ]
    if (excerpt := np.concatenate(parts)).size < _FEWEST_VALUES:
        return np.zeros(len(shots.labels), bool)
    screen = Screen.of_raw(excerpt, np.ones(excerpt.shape[:2], bool), shots.are_counts)
    marks, far = [], []
    for block in replace(shots, iq_angle=None).blocks("Looking for glitches"):
        marks.append(screen.beyond(block.samples))
        far.append(block.samples[marks[-1], 0])
    glitches, points = np.concatenate(marks), np.concatenate(far)
    if shots.samples == 1 and len(points) >= _FEWEST_IN_A_CLOUD:
        width = max(quadrature.gain for quadrature in screen.calibration.quadratures)
        if 0 < np.median(np.abs(points - np.median(points, axis=0)).max(axis=1)) < width:
            glitches[:] = False  # they are a state
    left = np.bincount(shots.labels[~glitches], minlength=len(shots.counts))
    return glitches & (2 * left > shots.counts).all()


def outliers(glitches: np.ndarray) -> list[Finding]:
    message = (
        f"Left out {wording.counted(int(glitches.sum()), 'shot')} of {len(glitches)} for a sample "
        f"that lies far from all others. Such shots can add up to {glitches.mean():.2g} to the "
        "error. Look for their source, such as a digitiser that drops samples."
    )
    return [Finding("outliers", message)] if glitches.any() else []


def unresolved(scores: np.ndarray, labels: np.ndarray) -> list[Finding]:
    """Report the pairs of states whose scores[comparison, shot] do no better than a guess."""
    alike = []
    for row, (low, high) in zip(scores, PAIRS.values(), strict=False):
        wrong = np.array([np.sum(row[labels == low] > 0), np.sum(row[labels == high] <= 0)])
        error, stderr = assignment_error(wrong, np.bincount(labels)[[low, high]])
        if error + 4 * stderr >= 0.5:
            alike.append(f"the {STATES[low]} and the {STATES[high]} state")
    which = f" between {', and between '.join(alike)}" if len(scores) > 1 else ""
    message = (
        f"The error{which} is not clearly below that of a guess. Check the labels, the channels "
        "and the pi pulse, or take more shots."
    )
    return [Finding("unresolved", message, misfit=True)] if alike else []


def extra_level(clouds: Clouds) -> list[Finding]:
    message = (
        f"About {clouds.further:.1%} of the shots lie in a further cloud. The likely cause is "
        "leakage to a higher level, so lower the power of the readout. An amplifier that bends a "
        "cloud into an arc looks alike, so look at the plot."
    )
    return [Finding("extra_level", message)] if clouds.further > _RAREST_LEVEL else []


def preparation(clouds: Clouds) -> list[Finding]:
    ground, *others = 1 - clouds.populations.diagonal()
    remedy = "Calibrate the pulses, and look for a decay or a delay before the readout."
    if ground > 0.5:
        remedy = "Check whether the labels are exchanged."
    elif 2 * ground > max(others):  # even a perfect pulse only exchanges the populations
        remedy = "The qubit is hot. Wait longer between the shots, or reset it."
    message = f"The preparation is at fault. {clouds.describe_populations()} {remedy}"
    return [Finding("preparation", message)] if max(ground, *others) > _WORST_PREPARATION else []


def _range_over_the_run(values: np.ndarray) -> float:
    """Give the range of the means of groups of neighbours, or 0 unless a χ² test finds it real."""
    if (count := min(_GROUPS, len(values) // _FEWEST)) < 2 or not values.var():
        return 0.0
    edges = np.linspace(0, len(values), count + 1).astype(int)
    means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    # The last term allows for counts of rare errors, which are far from normal.
    variance = values.var() / len(values) * count + (np.ptp(values) * count / len(values)) ** 2
    is_real = chdtrc(count - 1, count * means.var() / variance) < _FALSE_ALARM
    return float(np.ptp(means)) if is_real else 0.0


def drift(points: np.ndarray, states: np.ndarray, labels: np.ndarray) -> list[Finding]:
    """Look at each preparation's integrated shots and at its errors, in the order of the run."""
    ground, excited = (points[(labels == x) & (states == x)] for x in (0, 1))
    step = excited.sum() / max(len(excited), 1) - ground.sum() / max(len(ground), 1)
    moves = changes = 0.0
    for label in range(labels.max() + 1):
        prepared = points[labels == label] / (step or 1)
        for part in prepared.real, prepared.imag:
            moves = max(moves, _range_over_the_run(part.clip(*np.quantile(part, [0.1, 0.9]))))
        changes = max(changes, _range_over_the_run(1.0 * (states[labels == label] != label)))
    symptoms = []
    if moves > _MOVES:
        symptoms.append(f"a state's signal moves by {moves:.0%} of the distance between the two")
    if changes > _CHANGES:
        symptoms.append(f"a state's error changes by {changes:.2g}")
    message = (
        f"The readout drifts over the run: {', and '.join(symptoms)}. The error is the mean over "
        "the run. Interleave the two preparations, and renew the weights more often."
    )
    return [Finding("mixed_shots", message)] if symptoms else []


def carrier(shots: Shots, traces: np.ndarray) -> list[Finding]:
    """Look for a line in the spectrum of the difference of traces[class, sample, quadrature]."""
    if shots.samples < 8 * _CYCLES:
        return []
    signal = (traces[-1] - traces[0]) @ shots.phases
    power = np.abs(np.fft.fft(signal, size := 16 * len(signal))) ** 2
    record = shots.records[0]
    if record.frequencies and not record.source.paired[0]:  # a real tone keeps its mirror image
        detuning = (np.fft.fftfreq(size) + 2 * record.frequencies[0] * record.dt + 0.5) % 1 - 0.5
        power = np.where(np.abs(detuning) * len(signal) < 2 * _CYCLES, np.median(power), power)
    peak = int(power.argmax())
    frequency = np.fft.fftfreq(size, record.dt)[peak]
    frequency = frequency if shots.quadratures > 1 else abs(frequency)
    floor = np.median(np.roll(power, -peak)[np.r_[-160:-32, 32:160] % size])
    message = (
        "The signal rides on a tone, which a boxcar and smooth weights average away. Give "
        f"{named('demodulate')} {frequency + sum(record.frequencies):.5g}."
    )
    is_tone = abs(frequency) * record.dt * len(signal) > _CYCLES and power[peak] > 50 * floor
    return [Finding("carrier", message)] if is_tone else []
