"""The filter for one shot, which has no neighbours to fill the lanes with.

It keeps the state in registers and works on the caller's own arrays.
"""

import math

import numpy as np

from blochtrack.qubit.kernels.compiler import Input, Output, inline, kernel
from blochtrack.qubit.kernels.elementary import pade
from blochtrack.qubit.kernels.vectors import affine
from blochtrack.support.checks import LARGEST_VALUE


@inline
def _normalise(x: float, y: float, z: float, p: float) -> tuple[float, float, float]:
    scale = 1 / max(p, 1e-140)
    x, y, z = x * scale, y * scale, z * scale
    square = x * x + y * y + z * z
    if square > 1 + 1e-15:  # by rounding, which an outlier magnifies
        scale = 1 / math.sqrt(square)
        x, y, z = x * scale, y * scale, z * scale
    return x, y, z


@kernel
def follow(
    state: np.ndarray,
    lane: int,
    stages: np.ndarray,
    maps: np.ndarray,
    averages: np.ndarray,
    step: int,
    record: Input,
    unseen: np.ndarray,
    states: Output,
) -> float:
    """As `filters.condition`, on record[sample, detector] and states[sample, axis].

    Returns the sum of the evidence less that of strength × u² / 2, or NaN for an unusable sample.
    """
    x, y, z = state[0, lane], state[1, lane], state[2, lane]
    total, growth = 0.0, 1.0
    for sample in range(record.shape[0]):
        parity = (step + sample) & 1
        p = 1.0
        scale = 1.0
        for i in range(stages.shape[1]):
            stage = stages[parity, i]
            if stage.has_map:
                x, y, z = affine(maps[parity, i], (x, y, z), p)
            if stage.detector < 0:
                break
            if len(unseen) and unseen[sample]:
                average = averages[parity, i]
                gain = average[3, 0] * x + average[3, 1] * y + average[3, 2] * z
                x, y, z = affine(average, (x, y, z), p)
                p = gain + average[3, 3] * p
            u = record[sample, stage.detector]
            row = stage.row
            keep = stage.damping
            if not abs(u) < LARGEST_VALUE:
                return math.nan
            total -= stage.strength / 2 * u * u
            along, a, b = (x, y, z) if row == 0 else (y, z, x) if row == 1 else (z, x, y)
            outcome = u * (
                stage.coupling * math.sqrt(stage.strength) if stage.emitting else stage.strength
            )
            if stage.emitting:
                excited = (p + z) / 2
                across = y if row == 0 else x
                ground = p - excited + outcome * (along + outcome * excited)
                along = keep * (along + 2 * outcome * excited)
                z = keep * keep * excited - ground
                p = keep * keep * excited + ground
                a, b = (keep * across, z) if row == 0 else (z, keep * across)
                p = max(p, math.sqrt(along * along + a * a + b * b + 1e-280))
            else:
                up, down = p + along, p - along
                if abs(outcome) < 1.5:
                    even, odd = pade(outcome, outcome * outcome)
                    grow, shrink = even + odd, even - odd
                    scale *= 2 * grow * shrink
                else:  # as in `bayes_rule`
                    small = math.exp(-min(abs(outcome), 300.0))
                    total = total + abs(outcome)
                    scale = 2 * scale
                    grow, shrink = (1.0, small) if outcome > 0 else (small, 1.0)
                    least = (a * a + b * b) / max(up, down)
                    up, down = max(up, least), max(down, least)
                up = up * (grow * grow)
                down = down * (shrink * shrink)
                keep = 2 * grow * shrink * keep
                along, p, a, b = up - down, up + down, a * keep, b * keep
                if stage.kappa:
                    cosine = math.cos(stage.kappa * outcome)
                    sine = math.sin(stage.kappa * outcome)
                    a, b = cosine * a - sine * b, sine * a + cosine * b
            if not 1e-10 < p < 1e10:
                total = total + math.log(p)
                along, a, b = _normalise(along / p, a / p, b / p, 1.0)
                p = 1.0
            x, y, z = (along, a, b) if row == 0 else (b, along, a) if row == 1 else (a, b, along)
        x, y, z = _normalise(x, y, z, p)
        states[sample, 0], states[sample, 1], states[sample, 2] = x, y, z
        growth *= p / scale
        if not 1e-100 < growth < 1e100:
            total = total + math.log(growth)
            growth = 1.0
        if sample & 7 == 0:  # a decaying component must not go subnormal
            x = x if abs(x) > 1e-100 else 0.0
            y = y if abs(y) > 1e-100 else 0.0
            z = z if abs(z) > 1e-100 else 0.0
    state[0, lane], state[1, lane], state[2, lane] = x, y, z
    return total + math.log(growth)
