"""The exact filter for binned records: build each bin's 4×4 map, then apply the maps in turn.

maps[sample, 4 * row + column, lane] acts on (x, y, z, p). `theory.binned` has the mathematics.
"""

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.elementary import log, maximum
from blochtrack.qubit.kernels.simd import PACK, Pack, full, load, sqrt, store, where
from blochtrack.qubit.kernels.vectors import Triple, dot, load3, polar, scale3, store3, where3


@inline
def _lagrange(f: float) -> tuple[float, float, float, float]:
    """The weights of the cubic through the positions 0 to 3, at the position f."""
    early, late = f * (f - 1), (f - 2) * (f - 3)
    return (
        (1 - f) * late * (1 / 6),
        f * late * 0.5,
        (3 - f) * early * 0.5,
        (f - 2) * early * (1 / 6),
    )


@inline
def _interpolate(table: np.ndarray, i: int, column: int, weights: tuple[float, ...]) -> float:
    a, b, c, d = weights
    total = a * table[i, column] + b * table[i + 1, column]
    return float(total + c * table[i + 2, column] + d * table[i + 3, column])


@kernel
def isotropic_maps(
    table: np.ndarray,
    knee: float,
    decay: float,
    scale: float,
    signal: np.ndarray,
    maps: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Look the maps up in a `RadialTable`. They have maps[p, p] = 1; `evidence` has the rest."""
    rows = table.shape[0]
    for sample in range(signal.shape[0]):
        for lane in range(0, signal.shape[2], PACK):
            length, axis = polar(load3(signal, sample, lane))
            y = scale * length
            position = float(rows) * y / (y + knee)
            store(maps, (sample, 0, lane), where(position < rows - 1.0, position, rows - 1.0))
            for one in range(lane, lane + PACK):  # only the look-up goes lane by lane
                i = min(max(int(maps[sample, 0, one]) - 1, 0), rows - 4)
                weights = _lagrange(maps[sample, 0, one] - i)
                for column in range(4):
                    maps[sample, column, one] = _interpolate(table, i, column, weights)
            log_p, mixing = load(maps, (sample, 0, lane)), load(maps, (sample, 1, lane))
            along, across = load(maps, (sample, 2, lane)), load(maps, (sample, 3, lane))
            store(evidence, (sample, lane), log_p + sqrt(decay * decay / 4 + y * y) - decay / 2)
            for row in range(3):
                for column in range(3):
                    entry = (along - across) * axis[row] * axis[column]
                    entry = entry + across if row == column else entry
                    store(maps, (sample, 4 * row + column, lane), entry)
                store(maps, (sample, 4 * row + 3, lane), mixing * axis[row])
                store(maps, (sample, 12 + row, lane), mixing * axis[row])
            store(maps, (sample, 15, lane), full(1.0))


@inline
def _add_row(
    total: tuple[Pack, Pack, Pack, Pack], factor: Pack, row: np.ndarray
) -> tuple[Pack, Pack, Pack, Pack]:
    a, b, c, d = total
    return a + factor * row[0], b + factor * row[1], c + factor * row[2], d + factor * row[3]


@kernel
def series_maps(
    powers: np.ndarray,
    terms: np.ndarray,
    scales: np.ndarray,
    record: np.ndarray,
    hermite: np.ndarray,
    maps: np.ndarray,
) -> None:
    """Sum a `HermiteSeries`. hermite[detector, order, :] is scratch, and starts as ones."""
    for sample in range(record.shape[0]):
        for lane in range(0, record.shape[2], PACK):
            for k in range(record.shape[1]):
                x = scales[k] * load(record, (sample, k, lane))
                older, newer = full(0.0), full(1.0)
                for order in range(1, hermite.shape[1]):
                    older, newer = newer, x * newer - (order - 1) * older
                    store(hermite, (k, order, 0), newer)
            for row in (0, 2):  # two rows at a time fill the registers
                upper = lower = full(0.0), full(0.0), full(0.0), full(0.0)
                for i in range(powers.shape[0]):
                    h = load(hermite, (0, powers[i, 0], 0)) * load(hermite, (1, powers[i, 1], 0))
                    h = h * load(hermite, (2, powers[i, 2], 0))
                    upper = _add_row(upper, h, terms[i, row])
                    lower = _add_row(lower, h, terms[i, row + 1])
                for column in range(4):
                    store(maps, (sample, 4 * row + column, lane), upper[column])
                    store(maps, (sample, 4 * row + 4 + column, lane), lower[column])


@inline
def _row_times(maps: np.ndarray, sample: int, row: int, lane: int, r: Triple) -> Pack:
    total = load(maps, (sample, 4 * row + 3, lane))
    total = total + load(maps, (sample, 4 * row, lane)) * r[0]
    total = total + load(maps, (sample, 4 * row + 1, lane)) * r[1]
    return total + load(maps, (sample, 4 * row + 2, lane)) * r[2]


@kernel
def apply_maps(memory: np.ndarray, maps: np.ndarray, out: np.ndarray, evidence: np.ndarray) -> None:
    """Update the state bin by bin, and add the logarithm of each new p to `evidence`."""
    for sample in range(maps.shape[0]):
        for lane in range(0, maps.shape[2], PACK):
            r = load3(memory, 0, lane)
            x, y = _row_times(maps, sample, 0, lane, r), _row_times(maps, sample, 1, lane, r)
            z, p = _row_times(maps, sample, 2, lane, r), _row_times(maps, sample, 3, lane, r)
            # The maps are approximate, so an outlier could leave the ball by their error.
            p = maximum(p, sqrt(dot((x, y, z), (x, y, z)) + 1e-280))
            r = scale3(1.0 / p, (x, y, z))
            store3(memory, 0, lane, r)
            store3(out, sample, lane, r)
            store(evidence, (sample, lane), load(evidence, (sample, lane)) + log(p))


@inline
def _column_times(maps: np.ndarray, sample: int, column: int, lane: int, e: Triple) -> Pack:
    total = load(maps, (sample, 12 + column, lane))
    for row in range(3):
        total = total + load(maps, (sample, 4 * row + column, lane)) * e[row]
    return total


@kernel
def apply_transposed(
    effect: np.ndarray, maps: np.ndarray, ends: np.ndarray, final: np.ndarray, effects: np.ndarray
) -> None:
    """What `filters.retrodict` does, with these maps."""
    for sample in range(maps.shape[0] - 1, -1, -1):
        for lane in range(0, maps.shape[2], PACK):
            e = load3(effect, 0, lane)
            x, y = _column_times(maps, sample, 0, lane, e), _column_times(maps, sample, 1, lane, e)
            z, p = _column_times(maps, sample, 2, lane, e), _column_times(maps, sample, 3, lane, e)
            e = scale3(1.0 / maximum(p, sqrt(dot((x, y, z), (x, y, z)) + 1e-280)), (x, y, z))
            e = where3(float(sample) < load(ends, (lane,)), e, load3(final, 0, lane))
            store3(effect, 0, lane, e)
            store3(effects, sample, lane, e)
