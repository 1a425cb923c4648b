"""The quantum filter and the backward pass of its forward-backward smoother.

Both are the simulator's step with the outcomes read from a record. The backward pass carries the
effect matrix E of the past quantum state, as a 4-vector like the state.
"""

import math
from typing import Any

import numpy as np

from blochtrack.qubit.kernels import EVIDENCE, OUTCOME, P
from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import log, maximum
from blochtrack.qubit.kernels.simd import (
    PACK,
    Pack,
    absolute,
    anywhere,
    full,
    load,
    sqrt,
    store,
    where,
)
from blochtrack.qubit.kernels.stages import (
    apply,
    collapse,
    collapse_weakly,
    emit,
    normalise,
    normalise_by,
    phase_backaction,
    rows_of,
    store_vector,
    vector,
)
from blochtrack.qubit.kernels.vectors import TINY, affine, dot, load3, store3, where3

_WEAK = 1.5  # up to this outcome, `collapse_weakly` is good to 1e-13
_MAX_OUTCOME_SUM = 6.0  # Σ|outcome| between two normalisations; rounding grows as exp(2 × it)


@inline
def _set_outcomes(state: np.ndarray, factor: float, signal: np.ndarray) -> Pack:
    """Set the outcomes, and give their largest sizes."""
    largest = full(0.0)
    for lane in range(0, state.shape[1], PACK):
        y = factor * load(signal, (lane,))
        store(state, (OUTCOME, lane), y)
        largest = maximum(absolute(y), largest)
    return largest


@inline
def _normalise_and_score(state: np.ndarray, evidence: np.ndarray) -> None:
    """Normalise, and add to `evidence` the log of p over the factor in the row EVIDENCE."""
    for lane in range(0, state.shape[1], PACK):
        gain = log(load(state, (P, lane)) / load(state, (EVIDENCE, lane)))
        store(evidence, (lane,), load(evidence, (lane,)) + gain)
        store(state, (EVIDENCE, lane), full(1.0))
    normalise(state)


@inline
def _clip_to_ball(state: np.ndarray) -> None:
    """An outlier magnifies rounding beyond what `normalise` takes back."""
    for lane in range(0, state.shape[1], PACK):
        r = vector(state, lane)
        store(state, (P, lane), maximum(load(state, (P, lane)), sqrt(dot(r, r) + TINY)))


@inline
def _observe(
    state: np.ndarray, stage: Any, signal: np.ndarray, evidence: np.ndarray, outcome_sum: Pack
) -> Pack:
    """One detector's update. `outcome_sum` is Σ|outcome| since the state was normalised."""
    largest = _set_outcomes(state, _per_sample(stage), signal[stage.detector])
    is_weak = not anywhere(_WEAK < largest)
    outcome_sum = outcome_sum + largest
    if not is_weak or anywhere(_MAX_OUTCOME_SUM < outcome_sum):
        _normalise_and_score(state, evidence)
        outcome_sum = largest
    if stage.emitting:
        for lane in range(0, state.shape[1], PACK):
            emit(state, stage, lane, load(state, (OUTCOME, lane)))
        if not is_weak or stage.coupling > 0.5:
            _clip_to_ball(state)
            outcome_sum = full(math.inf)
    elif is_weak:
        rows = rows_of(stage)
        damping = stage.damping
        for lane in range(0, state.shape[1], PACK):
            half = collapse_weakly(state, rows, damping, lane, load(state, (OUTCOME, lane)))
            store(state, (EVIDENCE, lane), 2.0 * half * load(state, (EVIDENCE, lane)))
    else:
        collapse(state, stage)
        for lane in range(0, state.shape[1], PACK):
            size = absolute(load(state, (OUTCOME, lane)))
            store(evidence, (lane,), load(evidence, (lane,)) + size)
            store(state, (EVIDENCE, lane), 1.0 / load(state, (EVIDENCE, lane)))
        outcome_sum = full(math.inf)
    phase_backaction(state, stage, stage.kappa)
    return outcome_sum


@inline
def _average(state: np.ndarray, matrix: np.ndarray, unseen: np.ndarray) -> None:
    """Apply a 4×4 map in the lanes whose sample was not seen."""
    for lane in range(0, state.shape[1], PACK):
        is_unseen = 0.0 < load(unseen, (lane,))
        if anywhere(is_unseen):
            r, p = vector(state, lane), load(state, (P, lane))
            store_vector(state, lane, where3(is_unseen, affine(matrix, r, p), r))
            gain = matrix[3, 0] * r[0] + matrix[3, 1] * r[1] + matrix[3, 2] * r[2]
            store(state, (P, lane), where(is_unseen, gain + matrix[3, 3] * p, p))


@inline
def take_sample(
    state: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    signal: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The stages of one parity, for signal[detector, lane]. The state ends with p = 1."""
    outcome_sum = full(0.0)
    for lane in range(0, state.shape[1], PACK):
        store(state, (EVIDENCE, lane), full(1.0))
    for i in range(len(stages)):
        if stages[i].has_map:
            apply(state, maps[i])
        if stages[i].detector >= 0:
            outcome_sum = _observe(state, stages[i], signal, scratch, outcome_sum)
    normalise(state)


@kernel
def condition(
    state: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    fused: np.ndarray,
    averages: np.ndarray,
    step: int,
    record: np.ndarray,
    unseen: np.ndarray,
    due: np.ndarray,
    constant: float,
    states: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Follow record[sample, detector, lane], and fill `states` unless it is empty.

    Summed up to the last sample or one that is `due`, evidence[sample, lane] is the logarithm of
    the growth of p, plus a constant for each sample. Without states, fused[parity] takes the place
    of a sample's last map and the next one's first. Where unseen[sample, lane] is 1, unless that
    is empty, averages[parity, stage] turns a sample of 0 into the mean over all samples.
    """
    last = len(record) - 1
    count = stages.shape[1]
    outcome_sum = full(0.0)
    for lane in range(0, state.shape[1], PACK):
        store(state, (EVIDENCE, lane), full(1.0))
    for sample in range(len(record)):
        parity = (step + sample) & 1
        sample_evidence = evidence[sample]
        is_fused = sample > 0 and not len(states)
        for lane in range(0, state.shape[1], PACK):
            store(sample_evidence, (lane,), full(constant))
        for i in range(count if len(states) or sample == last else count - 1):
            stage = stages[parity, i]
            fuses = is_fused and i == 0
            if stage.has_map or (fuses and stages[1 - parity, count - 1].has_map):
                apply(state, fused[parity] if fuses else maps[parity, i])
            if stage.detector >= 0:
                if len(unseen):
                    _average(state, averages[parity, i], unseen[sample])
                outcome_sum = _observe(state, stage, record[sample], sample_evidence, outcome_sum)
        if (
            due[sample]
            or sample == last
            or sample & 7 == 7
            or anywhere(_MAX_OUTCOME_SUM < outcome_sum)
        ):
            _normalise_and_score(state, sample_evidence)
            outcome_sum = full(0.0)
        elif len(states):
            for lane in range(0, state.shape[1], PACK):
                scale = 1.0 / load(state, (P, lane))
                store(state, (EVIDENCE, lane), scale * load(state, (EVIDENCE, lane)))
                normalise_by(state, lane, scale)
            outcome_sum = full(0.0)
        if len(states):
            for lane in range(0, state.shape[1], PACK):
                store3(states, sample, lane, vector(state, lane))


@inline
def _per_sample(stage: Any) -> float:
    """The outcome, y or w, of a sample of 1."""
    return float(stage.coupling * math.sqrt(stage.strength) if stage.emitting else stage.strength)


@inline
def _apply_transposed(effect: np.ndarray, matrix: np.ndarray) -> None:
    for lane in range(0, effect.shape[1], PACK):
        x, y, z = vector(effect, lane)
        for column in range(3):
            value = matrix[0, column] * x + matrix[1, column] * y + matrix[2, column] * z
            store(effect, (column, lane), value)
        shift = matrix[0, 3] * x + matrix[1, 3] * y + matrix[2, 3] * z
        store(effect, (P, lane), maximum(load(effect, (P, lane)) + shift, 1e-100))


@inline
def _absorb(effect: np.ndarray, stage: Any, lane: int, w: Pack) -> None:
    """The transpose of `emit`."""
    along, keep = stage.row, stage.damping
    a, z, p = load(effect, (along, lane)), load(effect, (2, lane)), load(effect, (P, lane))
    ground = 0.5 * (p - z)
    excited = keep * keep * (p - ground) + w * (keep * a + w * ground)
    store(effect, (along, lane), keep * a + 2.0 * w * ground)
    store(effect, (1 - along, lane), keep * load(effect, (1 - along, lane)))
    store(effect, (2, lane), excited - ground)
    store(effect, (P, lane), excited + ground)


@kernel
def retrodict(
    effect: np.ndarray,
    stages: np.ndarray,
    maps: np.ndarray,
    averages: np.ndarray,
    step: int,
    record: np.ndarray,
    unseen: np.ndarray,
    ends: np.ndarray,
    final: np.ndarray,
    effects: np.ndarray,
) -> None:
    """Run the transposed maps backwards. effects[sample] is the effect at that sample's start.

    From the sample ends[lane] on, a lane keeps its effect final[0]. `averages` come transposed.
    """
    for sample in range(record.shape[0] - 1, -1, -1):
        parity = (step + sample) & 1
        for i in range(stages.shape[1] - 1, -1, -1):
            stage = stages[parity, i]
            if stage.detector >= 0:
                largest = _set_outcomes(effect, _per_sample(stage), record[sample, stage.detector])
                phase_backaction(effect, stage, -stage.kappa)
                if stage.emitting:
                    for lane in range(0, effect.shape[1], PACK):
                        _absorb(effect, stage, lane, load(effect, (OUTCOME, lane)))
                    _clip_to_ball(effect)
                    normalise(effect)
                elif not anywhere(_WEAK < largest):
                    rows = rows_of(stage)
                    damping = stage.damping
                    for lane in range(0, effect.shape[1], PACK):
                        collapse_weakly(effect, rows, damping, lane, load(effect, (OUTCOME, lane)))
                else:
                    normalise(effect)
                    collapse(effect, stage)
                if len(unseen):
                    _average(effect, averages[parity, i], unseen[sample])
            if stage.has_map:
                _apply_transposed(effect, maps[parity, i])
        normalise(effect)
        for lane in range(0, effect.shape[1], PACK):
            e = where3(
                float(sample) < load(ends, (lane,)), vector(effect, lane), load3(final, 0, lane)
            )
            store3(effects, sample, lane, e)
            for axis in range(3):
                store(effect, (axis, lane), e[axis])


@kernel
def innovations(
    before: np.ndarray,
    states: np.ndarray,
    moments: np.ndarray,
    scales: np.ndarray,
    record: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each sample less its prediction, over its predicted standard deviation.

    moments[detector] maps a state to the mean and the mean square of scales[detector] times the
    sample. `before` is the state ahead of the block, and becomes the last of `states`.
    """
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            x, y, z = load3(before, 0, lane)
            for k in range(record.shape[1]):
                m = moments[k]
                mean = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
                variance = maximum(
                    m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] - mean * mean, 1e-9
                )
                residual = scales[k] * load(record, (sample, k, lane)) - mean
                store(out, (sample, k, lane), residual / sqrt(variance))
            store3(before, 0, lane, load3(states, sample, lane))
