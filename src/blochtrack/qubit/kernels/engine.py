"""The general linear engine: a state of any size, under maps that may change with each sample.

A step is half the cavity's map, half the qubit's drift, each detector in turn, and the other
halves. All are sparse. A detector is a sum of terms, Σ_j c_j M_j, whose coefficients differ
from lane to lane. The same loop simulates and filters. Given the transposed
maps and the samples in reverse, it is the backward pass of the smoother.

The cavity's map costs the most. So the half that ends a step is `deferred`, and is applied as one
map with the half that begins the next. In between, only its four rows for the qubit are.
"""

import math
from typing import Any

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import cos_sin, exp_minus, log, maximum
from blochtrack.qubit.kernels.random import NORMAL, UNIFORM, refill
from blochtrack.qubit.kernels.simd import PACK, absolute, full, load, sqrt, store, to_float64, where
from blochtrack.qubit.kernels.vectors import TINY, dot, scale3, store3

_FLUSH = 1e-100  # adding and subtracting it keeps a number from becoming subnormal
_SAMPLE, _DRIFT, _TERMS = 4, 5, 21  # the rows of `work` after the four that are probed


@inline
def _apply(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """out = M x, for the rows that `starts` bounds. Four packs share each entry's index."""
    wide = lanes - lanes % (4 * PACK)
    for lane in range(0, wide, 4 * PACK):
        for row in range(len(starts) - 1):
            a = b = c = d = full(0.0)
            for i in range(starts[row], starts[row + 1]):
                value = values[np.uintp(i)]
                j = columns[np.uintp(i)]
                a, b = a + value * load(x, (j, lane)), b + value * load(x, (j, lane + PACK))
                c = c + value * load(x, (j, lane + 2 * PACK))
                d = d + value * load(x, (j, lane + 3 * PACK))
            for k, total in enumerate((a, b, c, d)):
                store(out, (row, lane + k * PACK), total)
    for lane in range(wide, lanes, PACK):
        for row in range(len(starts) - 1):
            a = full(0.0)
            for i in range(starts[row], starts[row + 1]):
                a = a + values[np.uintp(i)] * load(x, (columns[np.uintp(i)], lane))
            store(out, (row, lane), a)


@inline
def _apply_terms(
    starts: np.ndarray,
    entries: np.ndarray,
    factors: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """out = Σ_j factors[j] M_j x"""
    for lane in range(0, lanes, PACK):
        for row in range(x.shape[0]):
            total = full(0.0)
            for i in range(starts[row], starts[row + 1]):
                entry = entries[np.uintp(i)]
                value = entry.value * load(factors, (entry.term, lane))
                total = total + value * load(x, (entry.column, lane))
            store(out, (row, lane), total)


@inline
def _apply_to_cavity(
    starts: np.ndarray,
    entries: np.ndarray,
    factors: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """The same for terms that act alike on the four blocks, and are given for the first."""
    size = x.shape[0] // 4
    for lane in range(0, lanes, PACK):
        for row in range(size):
            a = b = c = d = full(0.0)
            for i in range(starts[row], starts[row + 1]):
                entry = entries[np.uintp(i)]
                value = entry.value * load(factors, (entry.term, lane))
                j = entry.column
                a, b = a + value * load(x, (j, lane)), b + value * load(x, (j + size, lane))
                c = c + value * load(x, (j + 2 * size, lane))
                d = d + value * load(x, (j + 3 * size, lane))
            for k, total in enumerate((a, b, c, d)):
                store(out, (row + k * size, lane), total)


@inline
def _drift(matrix: np.ndarray, x: np.ndarray, out: np.ndarray, lanes: int) -> None:
    """Apply each lane's matrix[4 row + column] on the four blocks of the qubit's components."""
    size = x.shape[0] // 4
    for lane in range(0, lanes, PACK):
        for row in range(4):
            a, b = load(matrix, (4 * row, lane)), load(matrix, (4 * row + 1, lane))
            c, d = load(matrix, (4 * row + 2, lane)), load(matrix, (4 * row + 3, lane))
            for i in range(size):
                first = a * load(x, (i, lane)) + b * load(x, (size + i, lane))
                second = c * load(x, (2 * size + i, lane)) + d * load(x, (3 * size + i, lane))
                store(out, (row * size + i, lane), first + second)


@inline
def _interpolate(nodes: np.ndarray, values: np.ndarray, at: float, out: np.ndarray) -> None:
    """Lagrange's polynomial through values[node]."""
    for j in range(len(nodes)):
        weight = 1.0
        for k in range(len(nodes)):
            weight *= (at - nodes[k]) / (nodes[j] - nodes[k]) if k != j else 1.0
        for i in range(0, len(out), PACK):
            term = weight * load(values, (j, i))
            store(out, (i,), load(out, (i,)) + term if j else term)


@inline
def _predict(size: float, work: np.ndarray, lanes: int) -> None:
    """From a detector's three probes to the mean of its signal and the variance about that."""
    for lane in range(0, lanes, PACK):
        scale = size / maximum(load(work, (2, lane)), TINY)
        mean = scale * load(work, (0, lane))
        store(work, (0, lane), mean)
        store(work, (1, lane), size * scale * load(work, (1, lane)) - mean * mean)


@inline
def _draw(stage: Any, size: float, work: np.ndarray, noise: np.ndarray, lanes: int) -> None:
    """A dispersive sample from its exact mixture, and any other with its mean and variance."""
    for lane in range(0, lanes, PACK):
        mean = load(work, (0, lane))
        variance = full(1 / stage.strength)
        if stage.powers:
            variance = maximum(variance + load(work, (1, lane)), 0.0)
        else:
            upward = to_float64(load(noise, (UNIFORM, lane))) * abs(size) < mean
            mean = where(upward, abs(size), -abs(size))
        sample = mean + sqrt(variance) * to_float64(load(noise, (NORMAL, lane)))
        store(work, (_SAMPLE, lane), sample)


@inline
def _coefficients(
    stage: Any, size: float, work: np.ndarray, evidence: np.ndarray, lanes: int
) -> None:
    """The coefficients of a detector's Kraus terms. Their common factor goes into the evidence."""
    damping = math.exp(-size * size * stage.dephasing)
    for lane in range(0, lanes, PACK):
        y = (size * stage.outcome) * load(work, (_SAMPLE, lane))
        if stage.powers:
            power = full(1.0)
            y = where(absolute(y) < 1e6, y, 1e6 * y / absolute(y))
            for j in range(stage.powers):
                store(work, (_TERMS + j, lane), power)
                power = power * y
            continue
        weight = maximum(exp_minus(absolute(y)), 1e-30)
        cosine, sine = cos_sin(stage.kappa * y) if stage.kappa else (full(1.0), full(0.0))
        store(work, (_TERMS, lane), where(y < 0.0, weight * weight, 1.0))
        store(work, (_TERMS + 1, lane), where(y < 0.0, 1.0, weight * weight))
        store(work, (_TERMS + 2, lane), damping * weight * cosine)
        store(work, (_TERMS + 3, lane), damping * weight * sine)
        gain = absolute(y) - size * size * stage.strength / 2
        store(evidence, (lane,), load(evidence, (lane,)) + gain)


@inline
def _normalise(
    x: np.ndarray,
    work: np.ndarray,
    state: np.ndarray,
    waiting: np.ndarray,
    sample: int,
    evidence: np.ndarray,
) -> None:
    """Normalise x into `state`, except in the lanes that are still waiting."""
    for lane in range(0, len(evidence), PACK):
        p = maximum(load(work, (3, lane)), TINY)
        store(evidence, (lane,), load(evidence, (lane,)) + log(p))
        scale = 1.0 / p
        waits = float(sample) < load(waiting, (lane,))
        for row in range(state.shape[0]):
            new = scale * load(x, (row, lane)) + _FLUSH - _FLUSH
            store(state, (row, lane), where(waits, load(state, (row, lane)), new))


@inline
def _save(work: np.ndarray, states: np.ndarray, sample: int) -> None:
    for lane in range(0, states.shape[2], PACK):
        r = load(work, (0, lane)), load(work, (1, lane)), load(work, (2, lane))
        p = maximum(load(work, (3, lane)), sqrt(dot(r, r) + TINY))
        store3(states, sample, lane, scale3(1.0 / p, r))


@inline
def _copy(source: np.ndarray, target: np.ndarray, lanes: int) -> None:
    for row in range(target.shape[0]):
        for lane in range(0, lanes, PACK):
            store(target, (row, lane), load(source, (row, lane)))


@inline
def _observe(
    stage: Any,
    size: float,
    work: np.ndarray,
    noise: np.ndarray,
    signal: np.ndarray,
    within: int,
    repeats: int,
) -> None:
    """Draw a step's sample and add it to the mean `signal`, or else take it from there."""
    if noise.shape[1]:
        _draw(stage, size, work, noise, len(signal))
    for lane in range(0, len(signal), PACK):
        if noise.shape[1]:
            fraction = load(work, (_SAMPLE, lane)) * (1 / repeats)
            store(signal, (lane,), load(signal, (lane,)) + fraction if within else fraction)
        else:
            store(work, (_SAMPLE, lane), load(signal, (lane,)))


@kernel
def advance(  # noqa: C901
    state: np.ndarray,
    scratch: np.ndarray,
    work: np.ndarray,
    stages: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    cavity: tuple[np.ndarray, ...],
    probes: tuple[np.ndarray, ...],
    schedule: tuple[Any, ...],
    step: int,
    generator: np.ndarray,
    noise: np.ndarray,
    record: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> None:
    """Take state[component, lane] through record[sample, detector, lane], or draw that record.

    `simulation.engine` describes the arguments. An output that is empty is not filled.
    """
    nodes, cavity_starts, cavity_columns, cavity_values, interpolated = cavity
    probe_starts, probe_columns, probe_values = probes
    fillings, drift_numbers, drifts, groups, sizes, waiting, may_defer = schedule
    states, evidence, predicted, history = out
    lanes = record.shape[2]
    count = len(stages)
    repeats = fillings.shape[1]
    x = scratch[0]
    y = scratch[1]
    filled = -1.0
    drift_number = -1
    deferred = False
    rows = len(state)
    for sample in range(record.shape[0]):
        evidence[sample] = 0.0
        _copy(state, x, lanes)
        for within in range(repeats):
            parity = step & 1
            if noise.shape[3] and not parity:
                refill(generator, noise)
            for part in range(count + 4):
                half = int(part > 1)
                k = count + 1 - part if parity else part - 2
                if part == 0 or part == count + 3:
                    if not len(nodes):
                        continue
                    if half or not deferred:
                        is_last = sample == len(record) - 1 and within == repeats - 1
                        filling = fillings[sample, within, half]
                        deferred = bool(half and may_defer and filling > 0 and not is_last)
                        if filling + 2 * deferred != filled:
                            filled = filling + 2 * deferred
                            _interpolate(nodes, cavity_values[int(deferred)], filling, interpolated)
                        if deferred:
                            continue
                    _apply(cavity_starts[: rows + 1], cavity_columns, interpolated, x, y, lanes)
                elif part == 1 or part == count + 2:
                    if drift_numbers[sample, within, half] != drift_number:
                        drift_number = drift_numbers[sample, within, half]
                        for term in range(16):
                            for lane in range(lanes):
                                work[_DRIFT + term, lane] = drifts[drift_number, groups[lane], term]
                    _drift(work[_DRIFT:], x, y, lanes)
                else:
                    size = sizes[sample, k]
                    predicts = len(predicted) and not within
                    if noise.shape[3] or predicts:
                        probe_rows = probe_starts[4 + 3 * k : 8 + 3 * k]
                        _apply(probe_rows, probe_columns, probe_values, x, work, lanes)
                        _predict(size, work, lanes)
                    if predicts:
                        _copy(work, predicted[sample, k], lanes)
                    _observe(
                        stages[k], size, work, noise[parity, k], record[sample, k], within, repeats
                    )
                    _coefficients(stages[k], size, work, evidence[sample], lanes)
                    if stages[k].of_cavity:
                        _apply_to_cavity(starts[k], entries, work[_TERMS:], x, y, lanes)
                    else:
                        _apply_terms(starts[k], entries, work[_TERMS:], x, y, lanes)
                x, y = y, x
            step += 1
            if within % 16 == 15:  # a long sample must not overflow
                _apply(probe_starts[:5], probe_columns, probe_values, x, work, lanes)
                _normalise(x, work, x, waiting, 2**62, evidence[sample])
        if deferred:
            _apply(cavity_starts[rows:], cavity_columns, interpolated, x, work, lanes)
        else:
            _apply(probe_starts[:5], probe_columns, probe_values, x, work, lanes)
        _normalise(x, work, state, waiting, sample, evidence[sample])
        if len(states):
            _save(work, states, sample)
        if len(history):
            _copy(state, history[sample], lanes)
