"""The general linear engine: a state of any size, under maps that may change with each sample.

A step is half the cavity's map, half the qubit's drift, each detector in turn, and the other
halves. All are sparse. A detector is a sum of terms, Σ_j c_j M_j, whose coefficients differ
from lane to lane. The same loop simulates and filters. Given the transposed
maps and the samples in reverse, it is the backward pass of the smoother.

Under noise, the filter has such a state for each hidden level, one below the other. Each level has
its own drift and offset, and a step ends by mixing them. With leakage, a level has a fifth row for
the population that has leaked. The sum over the levels is the state, and its trace the likelihood.

The cavity's map costs the most. So the half that ends a step is `deferred`, and is applied as one
map with the half that begins the next. In between, only its four rows for the qubit are.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import cos_sin, exp_minus, log, maximum
from blochtrack.qubit.kernels.random import NORMAL, UNIFORM, refill
from blochtrack.qubit.kernels.simd import (
    PACK,
    Pack,
    absolute,
    anywhere,
    full,
    load,
    sqrt,
    store,
    to_float64,
    where,
)
from blochtrack.qubit.kernels.vectors import TINY, dot, scale3, store3

Quadruple: TypeAlias = tuple[Pack, Pack, Pack, Pack]
_FLUSH = 1e-100  # adding and subtracting it keeps a number from becoming subnormal
_LEAST_WEIGHT = 1e-30  # so that an outlier cannot wipe out the whole state
_SAMPLE, _SUMS = 4, 5  # the rows of `work` after the four that are probed
_LEAKED = 4  # the row of a level's state, and the term of a detector that weights it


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
def _map_qubit(
    matrices: np.ndarray, is_transposed: bool, x: np.ndarray, levels: int, lanes: int
) -> None:
    """Apply matrices[level, 4 row + column, lane] on the four blocks of each level, in place.

    A single matrix serves all levels, and one that is a single pack wide serves all lanes.
    """
    rows = len(x) // levels
    size = rows // 4
    down, right = (1, 4) if is_transposed else (4, 1)
    stride = int(matrices.shape[2] >= lanes)
    for level in range(levels):
        matrix = matrices[min(level, len(matrices) - 1)]
        for i in range(level * rows, level * rows + size):
            for lane in range(0, lanes, PACK):
                a, b = load(x, (i, lane)), load(x, (size + i, lane))
                c, d = load(x, (2 * size + i, lane)), load(x, (3 * size + i, lane))
                for row in range(4):
                    j, at = row * down, lane * stride
                    first = a * load(matrix, (j, at)) + b * load(matrix, (j + right, at))
                    second = c * load(matrix, (j + 2 * right, at))
                    second = second + d * load(matrix, (j + 3 * right, at))
                    store(x, (row * size + i, lane), first + second)


@inline
def _leak(leakage: np.ndarray, x: np.ndarray, lanes: int) -> None:
    """Map each level's populations (up, leaked) by the first four numbers. The fifth damps."""
    for first in range(0, len(x), _LEAKED + 1):
        for lane in range(0, lanes, PACK):
            up, leaked = load(x, (first, lane)), load(x, (first + _LEAKED, lane))
            store(x, (first, lane), leakage[0] * up + leakage[1] * leaked)
            store(x, (first + _LEAKED, lane), leakage[2] * up + leakage[3] * leaked)
            for row in range(first + 2, first + 4):
                store(x, (row, lane), leakage[4] * load(x, (row, lane)))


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
def _predict(
    probes: tuple[np.ndarray, ...],
    stage: Any,
    size: float,
    offsets: np.ndarray,
    x: np.ndarray,
    levels: int,
    work: np.ndarray,
    lanes: int,
) -> None:
    """Put the mean of a detector's signal and the variance about that into the first two rows."""
    starts, columns, values = probes
    rows = len(x) // levels
    for level in range(levels):
        own = x[level * rows : (level + 1) * rows]
        offset = offsets[level * len(offsets) // levels]
        shown = offset + stage.leaked_signal
        _apply(starts, columns, values, own, work, lanes)
        for lane in range(0, lanes, PACK):
            signal, p = size * load(work, (0, lane)), load(work, (2, lane))
            first = signal + offset * p
            second = size * size * load(work, (1, lane)) + offset * (signal + first)
            if rows == _LEAKED + 1:
                leaked = load(own, (_LEAKED, lane))
                p, first, second = p + leaked, first + shown * leaked, second + shown**2 * leaked
            for row, moment in enumerate((p, first, second)):
                total = moment + load(work, (_SUMS + row, lane)) if level else moment
                store(work, (_SUMS + row, lane), total)
    for lane in range(0, lanes, PACK):
        scale = 1.0 / maximum(load(work, (_SUMS, lane)), TINY)
        mean = scale * load(work, (_SUMS + 1, lane))
        store(work, (0, lane), mean)
        store(work, (1, lane), scale * load(work, (_SUMS + 2, lane)) - mean * mean)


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
    stage: Any, size: float, offset: float, sample: np.ndarray, out: np.ndarray, lanes: int
) -> None:
    """The coefficients of a detector's Kraus terms, for the levels with that offset.

    The last row gets the logarithm of their common factor, and the one before it that of the
    leaked population's. Both are relative to the density of pure noise.
    """
    damping = math.exp(-size * size * stage.dephasing)
    shown = offset + stage.leaked_signal
    last = len(out) - 1
    for lane in range(0, lanes, PACK):
        u = load(sample, (lane,))
        y = (size * stage.outcome) * (u - offset)
        gain = (stage.strength * offset) * (u - offset / 2)
        if stage.powers:
            power = full(1.0)
            y = where(absolute(y) < 1e6, y, 1e6 * y / absolute(y))
            for j in range(stage.powers):
                store(out, (j, lane), power)
                power = power * y
        else:
            weight = maximum(exp_minus(absolute(y)), _LEAST_WEIGHT)
            cosine, sine = cos_sin(stage.kappa * y) if stage.kappa else (full(1.0), full(0.0))
            store(out, (0, lane), where(y < 0.0, weight * weight, 1.0))
            store(out, (1, lane), where(y < 0.0, 1.0, weight * weight))
            store(out, (2, lane), damping * weight * cosine)
            store(out, (3, lane), damping * weight * sine)
            gain = gain + absolute(y) - size * size * stage.strength / 2
        store(out, (last - 1, lane), (stage.strength * shown) * (u - shown / 2))
        store(out, (last, lane), gain)


@inline
def _average(stage: Any, size: float, unseen: np.ndarray, out: np.ndarray) -> None:
    """Replace the coefficients by their mean over pure noise, where the sample was not seen."""
    variance = (size * stage.outcome) ** 2 / stage.strength
    coherence = math.exp(-size * size * stage.dephasing - variance * (1 + stage.kappa**2) / 2)
    moment = 1.0
    for j in range(len(out)):
        if j >= (stage.powers if stage.powers else 3):
            mean = 0.0
        elif not stage.powers:
            mean = coherence if j == 2 else 1.0
        else:
            mean = 0.0 if j & 1 else moment
            moment *= j * variance if j & 1 else 1.0
        for lane in range(0, len(unseen), PACK):
            store(out, (j, lane), where(0.0 < load(unseen, (lane,)), mean, load(out, (j, lane))))


@inline
def _take_out_largest_factor(
    coefficients: np.ndarray, terms: int, leaks: bool, evidence: np.ndarray
) -> None:
    """It goes into the evidence, and each offset's coefficients get theirs relative to it."""
    last = coefficients.shape[1] - 1
    for lane in range(0, len(evidence), PACK):
        largest = load(coefficients, (0, last, lane))
        for c in range(len(coefficients)):
            largest = maximum(largest, load(coefficients, (c, last, lane)))
            if leaks:
                largest = maximum(largest, load(coefficients, (c, last - 1, lane)))
        store(evidence, (lane,), load(evidence, (lane,)) + largest)
        for c in range(len(coefficients) if leaks or len(coefficients) > 1 else 0):
            factor = exp_minus(largest - load(coefficients, (c, last, lane)))
            factor = maximum(factor, _LEAST_WEIGHT)
            for j in range(terms):
                store(coefficients, (c, j, lane), factor * load(coefficients, (c, j, lane)))
            if leaks:
                factor = exp_minus(largest - load(coefficients, (c, last - 1, lane)))
                store(coefficients, (c, _LEAKED, lane), maximum(factor, _LEAST_WEIGHT))


@inline
def _normalise(x: np.ndarray, work: np.ndarray, evidence: np.ndarray) -> None:
    """Divide x by its trace, which is in the fourth row of `work`."""
    for lane in range(0, len(evidence), PACK):
        p = maximum(load(work, (3, lane)), TINY)
        store(evidence, (lane,), load(evidence, (lane,)) + log(p))
        store(work, (_SUMS, lane), 1.0 / p)
    for row in range(len(x)):
        for lane in range(0, len(evidence), PACK):
            store(
                x, (row, lane), load(work, (_SUMS, lane)) * load(x, (row, lane)) + _FLUSH - _FLUSH
            )


@inline
def _hold_back(first: np.ndarray, waiting: np.ndarray, sample: int, x: np.ndarray) -> None:
    """Give the lanes that are still waiting their first state again."""
    for lane in range(0, len(waiting), PACK):
        waits = float(sample) < load(waiting, (lane,))
        for row in range(len(x) if anywhere(waits) else 0):
            store(x, (row, lane), where(waits, load(first, (row, lane)), load(x, (row, lane))))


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


class Schedule(NamedTuple):
    """What changes along a run. An array that is empty stands for no map."""

    fillings: np.ndarray  # [sample, step, half], of the cavity
    drift_numbers: np.ndarray  # likewise, into `drifts`
    drifts: np.ndarray  # [number, level, group, 16]
    groups: np.ndarray  # [lane]
    sizes: np.ndarray  # [sample, detector], of the signals
    offsets: np.ndarray  # [sample, detector, class of levels]
    kicks: np.ndarray  # [interval, 16, lane], each lane's own map for half a step
    turns: np.ndarray  # [detector, interval, 16, lane], onto the axis that the setup states
    unseen: np.ndarray  # [sample, lane], 1 where the sample is missing
    steps_per_interval: int
    waiting: np.ndarray  # [lane], the samples before it starts
    is_backward: bool
    may_defer: bool
    is_fused: bool  # whether `_condition_between_drifts` serves


class Work(NamedTuple):
    """Scratch arrays."""

    states: np.ndarray  # two
    rows: np.ndarray
    coefficients: np.ndarray  # [class of levels, term, lane]
    drifts: np.ndarray  # [level, 16, lane], or a single pack wide if there is one group
    cavity: np.ndarray  # the values of its map


@inline
def _load_drifts(schedule: Schedule, number: int, out: np.ndarray) -> None:
    groups = schedule.groups
    for level in range(len(out)):
        for term in range(16):
            for lane in range(min(out.shape[2], len(groups))):
                out[level, term, lane] = schedule.drifts[number, level, groups[lane], term]


@inline
def _condition(
    stage: Any,
    starts: np.ndarray,
    entries: np.ndarray,
    coefficients: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """Apply a detector's Kraus map on each level."""
    rows = len(starts) - 1
    levels = len(x) // rows
    for level in range(levels):
        factors = coefficients[level * len(coefficients) // levels]
        own = slice(level * rows, (level + 1) * rows)
        if stage.of_cavity:
            _apply_to_cavity(starts, entries, factors, x[own], out[own], lanes)
        else:
            _apply_terms(starts, entries, factors, x[own], out[own], lanes)


@inline
def _product(matrix: np.ndarray, is_transposed: bool, v: Quadruple) -> Quadruple:
    down, right = (1, 4) if is_transposed else (4, 1)
    return (
        _row_times(matrix, 0, right, v),
        _row_times(matrix, down, right, v),
        _row_times(matrix, 2 * down, right, v),
        _row_times(matrix, 3 * down, right, v),
    )


@inline
def _row_times(matrix: np.ndarray, first: int, right: int, v: Quadruple) -> Pack:
    total = matrix[np.uintp(first)] * v[0] + matrix[np.uintp(first + right)] * v[1]
    total = total + matrix[np.uintp(first + 2 * right)] * v[2]
    return total + matrix[np.uintp(first + 3 * right)] * v[3]


@inline
def _condition_between_drifts(
    before: np.ndarray,
    after: np.ndarray,
    is_transposed: bool,
    coefficients: np.ndarray,
    x: np.ndarray,
    lanes: int,
) -> None:
    """Both drifts and the Kraus map in one pass, for a lone detector along the frame's axis."""
    levels = len(before)
    rows = len(x) // levels
    handedness = -1.0 if is_transposed else 1.0
    for level in range(levels):
        c = coefficients[level * len(coefficients) // levels]
        own = x[level * rows :]
        early, late = before[level, 0], after[level, 0]
        for lane in range(0, lanes, PACK):
            v = (
                load(own, (0, lane)),
                load(own, (1, lane)),
                load(own, (2, lane)),
                load(own, (3, lane)),
            )
            up, down, a, b = _product(early, is_transposed, v)
            cosine, sine = load(c, (2, lane)), handedness * load(c, (3, lane))
            up, down = up * load(c, (0, lane)), down * load(c, (1, lane))
            v = _product(
                late, is_transposed, (up, down, cosine * a - sine * b, sine * a + cosine * b)
            )
            for row in range(4):
                store(own, (row, lane), v[row])
        for lane in range(0, lanes if rows > _LEAKED else 0, PACK):
            store(own, (_LEAKED, lane), load(own, (_LEAKED, lane)) * load(c, (_LEAKED, lane)))


@kernel
def advance(  # noqa: C901
    state: np.ndarray,
    scratch: Work,
    stages: np.ndarray,
    starts: np.ndarray,
    entries: np.ndarray,
    cavity: tuple[np.ndarray, ...],
    probes: tuple[np.ndarray, ...],
    mixing: tuple[np.ndarray, ...],
    leakage: np.ndarray,
    schedule: Schedule,
    step: int,
    generator: np.ndarray,
    noise: np.ndarray,
    record: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> None:
    """Take state[component, lane] through record[sample, detector, lane], or draw that record.

    `simulation.engine` describes the arguments. An output that is empty is not filled.
    """
    nodes, cavity_starts, cavity_columns, cavity_values = cavity
    probe_starts, probe_columns, probe_values = probes
    mixing_starts, mixing_columns, mixing_values = mixing
    states, evidence, predicted, history, weights = out
    work = scratch.rows
    lanes = record.shape[2]
    count = len(stages)
    levels = len(scratch.drifts)
    rows = len(state) // levels
    repeats = schedule.fillings.shape[1]
    x = scratch.states[0]
    y = scratch.states[1]
    filled = -1.0
    drift_number = -1
    deferred = False
    _copy(state, x, lanes)
    for sample in range(record.shape[0]):
        evidence[sample] = 0.0
        for within in range(repeats):
            parity = step & 1
            interval = (sample * repeats + within) // schedule.steps_per_interval
            if noise.shape[3] and not parity:
                refill(generator, noise)
            # The parts are the cavity, leakage, the kick and the drift, then the detectors, and
            # then those four in reverse. The levels are mixed last, and so first on the way back.
            first = -1 if schedule.is_backward else 0
            for part in range(first, first + count + 9):
                half = int(part > 3)
                depth = min(part, count + 7 - part)
                if depth < 0:
                    for term in range(len(mixing_starts)):
                        _apply(mixing_starts[term], mixing_columns, mixing_values, x, y, lanes)
                        x, y = y, x
                elif depth == 0 and len(nodes):
                    if half or not deferred:
                        is_last = sample == len(record) - 1 and within == repeats - 1
                        filling = schedule.fillings[sample, within, half]
                        deferred = bool(half and schedule.may_defer and filling > 0 and not is_last)
                        if filling + 2 * deferred != filled:
                            filled = filling + 2 * deferred
                            _interpolate(
                                nodes, cavity_values[int(deferred)], filling, scratch.cavity
                            )
                        if deferred:
                            continue
                    bounds = cavity_starts[: rows + 1]
                    for top in range(0, len(x), rows):
                        _apply(bounds, cavity_columns, scratch.cavity, x[top:], y[top:], lanes)
                    x, y = y, x
                elif depth == 1 and len(leakage):
                    _leak(leakage, x, lanes)
                elif (depth == 3 and not schedule.is_fused) or (depth == 2 and len(schedule.kicks)):
                    if depth == 3 and schedule.drift_numbers[sample, within, half] != drift_number:
                        drift_number = schedule.drift_numbers[sample, within, half]
                        _load_drifts(schedule, drift_number, scratch.drifts)
                    maps = scratch.drifts if depth == 3 else schedule.kicks[interval : interval + 1]
                    _map_qubit(maps, schedule.is_backward, x, levels, lanes)
                elif depth > 3:
                    k = count + 3 - part if parity else part - 4
                    stage = stages[k]
                    size = schedule.sizes[sample, k]
                    offsets = schedule.offsets[sample, k]
                    if len(schedule.turns):
                        turn = schedule.turns[k, interval : interval + 1]
                        _map_qubit(turn, False, x, levels, lanes)
                    predicts = len(predicted) and not within
                    if noise.shape[3] or predicts:
                        own = probe_starts[4 + 3 * k : 8 + 3 * k], probe_columns, probe_values
                        _predict(own, stage, size, offsets, x, levels, work, lanes)
                    if predicts:
                        _copy(work, predicted[sample, k], lanes)
                    _observe(
                        stage, size, work, noise[parity, k], record[sample, k], within, repeats
                    )
                    coefficients = scratch.coefficients
                    for c in range(len(offsets)):
                        _coefficients(
                            stage, size, offsets[c], work[_SAMPLE], coefficients[c], lanes
                        )
                        if len(schedule.unseen):
                            _average(stage, size, schedule.unseen[sample], coefficients[c])
                    terms = stage.powers if stage.powers else 4
                    _take_out_largest_factor(
                        coefficients, terms, len(leakage) > 0, evidence[sample]
                    )
                    if schedule.is_fused:
                        before = schedule.drifts[schedule.drift_numbers[sample, within, 0]]
                        after = schedule.drifts[schedule.drift_numbers[sample, within, 1]]
                        _condition_between_drifts(
                            before, after, schedule.is_backward, coefficients, x, lanes
                        )
                        continue
                    _condition(stage, starts[k], entries, coefficients, x, y, lanes)
                    x, y = y, x
                    if len(schedule.turns):
                        turn = schedule.turns[k, interval : interval + 1]
                        _map_qubit(turn, True, x, levels, lanes)
            step += 1
            if within % 16 == 15:  # a long sample must not overflow
                _apply(probe_starts[:5], probe_columns, probe_values, x, work, lanes)
                _normalise(x, work, evidence[sample])
        if deferred:
            _apply(cavity_starts[rows:], cavity_columns, scratch.cavity, x, work, lanes)
        else:  # without states to save, only the trace is needed
            top = 0 if len(states) else 3
            _apply(probe_starts[top:5], probe_columns, probe_values, x, work[top:], lanes)
        _normalise(x, work, evidence[sample])
        if schedule.is_backward:
            _hold_back(state, schedule.waiting, sample, x)
        if len(states):
            _save(work, states, sample)
        if len(history):
            _copy(x, history[sample], lanes)
        if len(weights):
            bounds = probe_starts[4 + 3 * count :]
            _apply(bounds, probe_columns, probe_values, x, weights[sample], lanes)
    _copy(x, state, lanes)
