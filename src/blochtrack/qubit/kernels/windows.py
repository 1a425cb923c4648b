"""Running sums of a vector signal[sample, axis, lane]. Only their directions matter.

A kernel with `every` writes a row of `out` after each `every` samples, counted from the
record's start; `first` is the number of samples that came before this block.
"""

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.simd import PACK, full, load
from blochtrack.qubit.kernels.vectors import load3, plus, polar, store3


@kernel
def project(record: np.ndarray, weights: np.ndarray, signal: np.ndarray) -> None:
    """signal = Σ_k record[:, k] weights[k], a vector for each sample."""
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            total = full(0.0), full(0.0), full(0.0)
            for k in range(record.shape[1]):
                axis = weights[k, 0], weights[k, 1], weights[k, 2]
                total = plus(total, load(record, (sample, k, lane)), axis)
            store3(signal, sample, lane, total)


@inline
def _accumulate(memory: np.ndarray, decay: float, signal: np.ndarray, sample: int) -> None:
    """All lanes take a sample before the next, so that the signal is read in memory's order."""
    for lane in range(0, signal.shape[2], PACK):
        store3(memory, 0, lane, plus(load3(signal, sample, lane), decay, load3(memory, 0, lane)))


@kernel
def exponential(
    memory: np.ndarray, decay: float, signal: np.ndarray, first: int, every: int, out: np.ndarray
) -> None:
    row = 0
    due = every - 1 - first % every
    for sample in range(signal.shape[0]):
        _accumulate(memory, decay, signal, sample)
        if sample == due:
            for lane in range(0, signal.shape[2], PACK):
                store3(out, row, lane, load3(memory, 0, lane))
            row, due = row + 1, due + every


@kernel
def sparse_rectangular(
    memory: np.ndarray,
    length: int,
    edge: tuple[float, float],
    signal: np.ndarray,
    first: int,
    every: int,
    out: np.ndarray,
) -> None:
    """The last `length` samples, the oldest weighted by edge[0], and one more by edge[1].

    This is for simulated signals, which have no outliers. It needs memory only for the windows
    that are asked for. Each is the cumulative sum now less the sum at its old edge. memory[0] is
    that sum, memory[1] the last sample, and the rest a ring of the sums at open windows' edges.
    """
    slots = memory.shape[0] - 2
    row = 0
    due = every - 1 - first % every
    reading = first // every % slots
    ahead = first + length - 1
    opens, writing = every - 1 - ahead % every, ahead // every % slots
    for sample in range(signal.shape[0]):
        _accumulate(memory, 1.0, signal, sample)
        if sample == opens:
            for lane in range(0, signal.shape[2], PACK):
                previous = load3(signal, sample - 1, lane) if sample else load3(memory, 1, lane)
                old = plus(load3(memory, 0, lane), -edge[0], load3(signal, sample, lane))
                store3(memory, 2 + writing, lane, plus(old, -edge[1], previous))
            opens = opens + every
            writing = writing + 1 if writing + 1 < slots else 0
        if sample == due:
            for lane in range(0, signal.shape[2], PACK):
                old = load3(memory, 2 + reading, lane)
                store3(out, row, lane, plus(load3(memory, 0, lane), -1.0, old))
            row = row + 1
            due = due + every
            reading = reading + 1 if reading + 1 < slots else 0
    if signal.shape[0]:
        for lane in range(0, signal.shape[2], PACK):
            store3(memory, 1, lane, load3(signal, signal.shape[0] - 1, lane))


@kernel
def rectangular(
    memory: np.ndarray, part: float, signal: np.ndarray, first: int, out: np.ndarray
) -> None:
    """The last len(memory) - 1 samples, and one more weighted by `part`.

    Nothing is subtracted, so an outlier leaves no trace once it has passed. The record is cut into
    stretches of the window's length. memory[0] sums the present one. memory[1 + i] holds what the
    last one adds to the window at its sample i, until that sample takes its place.
    """
    length = memory.shape[0] - 1
    slot = 1 + first % length
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            new = load3(signal, sample, lane)
            total = plus(load3(memory, 0, lane), 1.0, new)
            store3(out, sample, lane, plus(total, 1.0, load3(memory, slot, lane)))
            store3(memory, 0, lane, total)
            store3(memory, slot, lane, new)
        slot += 1
        if slot > length:
            slot = 1
            for lane in range(0, signal.shape[2], PACK):
                later = full(0.0), full(0.0), full(0.0)
                store3(memory, 0, lane, later)
                for i in range(length, 0, -1):
                    old = load3(memory, i, lane)
                    store3(memory, i, lane, plus(later, part, old))
                    later = plus(later, 1.0, old)


@kernel
def shaped(
    memory: np.ndarray,
    keep: float,
    lags: np.ndarray,
    weights: np.ndarray,
    signal: np.ndarray,
    first: int,
    every: int,
    out: np.ndarray,
) -> None:
    """Σ_j weights[j] x(now - lags[j]), for rising lags.

    `memory` is a ring of x, and need not be filled at the start. With keep = 0, x is the signal.
    With keep = 1 it is the cumulative sum, so that a stretch of equal weights needs only its ends.
    """
    rows = len(memory)
    taps = 0
    row = 0
    due = every - 1 - first % every
    slot = first % rows
    for sample in range(signal.shape[0]):
        earlier = slot - 1 if slot else rows - 1
        for lane in range(0, signal.shape[2], PACK):
            x = load3(signal, sample, lane)
            if first + sample:
                x = plus(x, keep, load3(memory, earlier, lane))
            store3(memory, slot, lane, x)
        if sample == due:
            while taps < len(lags) and lags[taps] <= first + sample:
                taps += 1
            for lane in range(0, signal.shape[2], PACK):
                total = full(0.0), full(0.0), full(0.0)
                for j in range(taps):
                    old = slot - lags[j] if lags[j] <= slot else slot - lags[j] + rows
                    total = plus(total, weights[j], load3(memory, old, lane))
                store3(out, row, lane, total)
            row, due = row + 1, due + every
        slot = slot + 1 if slot + 1 < rows else 0


@kernel
def normalise(vectors: np.ndarray) -> None:
    for sample in range(vectors.shape[0]):
        for lane in range(0, vectors.shape[2], PACK):
            store3(vectors, sample, lane, polar(load3(vectors, sample, lane))[1])
