"""Undoing a low-pass: u_k = (v_k - Σ_j a_j v_(k-j)) / (1 - Σ_j a_j)."""

from collections.abc import Sequence

import numpy as np


def predictors(coefficients: Sequence[float]) -> list[np.ndarray]:
    """The best predictor of each order from 0 on, by Levinson's recursion in reverse."""
    found = [np.array(coefficients, float)]
    while len(a := found[0]):
        found.insert(0, (a[:-1] + a[-1] * a[-2::-1][: len(a) - 1]) / (1 - a[-1] ** 2))
    return found


def whiten(
    values: np.ndarray, known: np.ndarray, coefficients: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """u[shot, sample] and the logarithm of du/dv.

    Each shot of `values` begins with a sample for each coefficient, of which the last `known` are
    real. Samples with too little history get shorter predictors.
    """
    order, shorter = len(coefficients), predictors(coefficients)
    count = values.shape[1] - order
    out = values[:, order:].copy()
    for lag, a in enumerate(coefficients, 1):
        out -= a * values[:, order - lag : order - lag + count]
    out /= 1 - sum(coefficients)
    logs = np.full(out.shape, -np.log(1 - sum(coefficients)))
    for history in np.unique(known[known < order]):
        shots = np.flatnonzero(known == history)
        for sample in range(min(order - history, count)):
            a, now = shorter[history + sample], order + sample
            predicted = values[shots, now - len(a) : now] @ a[::-1]
            out[shots, sample] = (values[shots, now] - predicted) / (1 - a.sum())
            logs[shots, sample] = -np.log(1 - a.sum())
    return out, logs
