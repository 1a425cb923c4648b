"""What the studies average, summed lane by lane so that trajectories stay independent."""

import numpy as np

from blochtrack.qubit.kernels.compiler import inline, kernel
from blochtrack.qubit.kernels.simd import PACK, Pack, load, sqrt, store
from blochtrack.qubit.kernels.vectors import TINY, affine, dot, load3, plus, scale3, store3

_ROUNDING = 1e-18  # a squared length; a sum of lattice outcomes can be 0, and then has no direction


@inline
def _add(sums: np.ndarray, row: int, column: int, lane: int, value: Pack) -> None:
    store(sums, (row, column, lane), load(sums, (row, column, lane)) + value)


@kernel
def deviations(
    before: np.ndarray,
    states: np.ndarray,
    signal: np.ndarray,
    forward: np.ndarray,
    expected: np.ndarray,
    out: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The control variates of all estimators that are scored after the same samples.

    out[4 * row] is the state then. The next two rows say by how much it, and the mean signal since
    the last scoring, differ from their means given the state r at that last scoring. The fourth
    starts with 1 / |r|. totals[0] sums the length, and r times each of the two deviations.
    """
    every = len(states) // (len(out) // 4)
    for row in range(len(out) // 4):
        for lane in range(0, states.shape[2], PACK):
            last = load3(states, row * every - 1, lane) if row else load3(before, 0, lane)
            r, total = load3(states, (row + 1) * every - 1, lane), load3(signal, row * every, lane)
            for sample in range(row * every + 1, (row + 1) * every):
                total = plus(total, 1.0, load3(signal, sample, lane))
            of_state = plus(r, -1.0, affine(forward, last, 1.0))
            of_signal = plus(scale3(1 / every, total), -1.0, affine(expected, last, 1.0))
            length = sqrt(dot(r, r) + TINY)
            store3(out, 4 * row, lane, r)
            store3(out, 4 * row + 1, lane, of_state)
            store3(out, 4 * row + 2, lane, of_signal)
            store(out, (4 * row + 3, 0, lane), 1.0 / length)
            new = length, dot(last, of_state), dot(last, of_signal)
            store3(totals, 0, lane, plus(load3(totals, 0, lane), 1.0, new) if row else new)


@kernel
def fidelity(
    shared: np.ndarray, totals: np.ndarray, estimates: np.ndarray, sums: np.ndarray
) -> None:
    """Add to the rows of `sums`, from what `deviations` gave.

    They are r·e (Eq. 9) and cos φ; then `totals`; and then the last direction e times each of the
    two deviations. The last row keeps that direction.
    """
    for lane in range(0, estimates.shape[2], PACK):
        store3(sums, 1, lane, plus(load3(sums, 1, lane), 1.0, load3(totals, 0, lane)))
    for row in range(len(estimates)):
        for lane in range(0, estimates.shape[2], PACK):
            last, e = load3(sums, 3, lane), load3(estimates, row, lane)
            e = scale3(1.0 / sqrt(dot(e, e) + _ROUNDING), e)
            overlap = dot(load3(shared, 4 * row, lane), e)
            _add(sums, 0, 0, lane, overlap)
            _add(sums, 0, 1, lane, overlap * load(shared, (4 * row + 3, 0, lane)))
            _add(sums, 2, 0, lane, dot(last, load3(shared, 4 * row + 1, lane)))
            _add(sums, 2, 1, lane, dot(last, load3(shared, 4 * row + 2, lane)))
            store3(sums, 3, lane, e)


@kernel
def delayed_fidelity(
    states: np.ndarray,
    estimates: np.ndarray,
    every: int,
    forward: np.ndarray,
    predicted: np.ndarray,
    carried: bool,
    sums: np.ndarray,
) -> None:
    """Add r·e, a latency later, to sums[latency].

    That is linear in the later state, so its mean forward[latency] (r, 1) stands in for it. An
    estimate that is `carried` moves on by predicted[latency], the map that it believes in.
    """
    for row in range(estimates.shape[0]):
        for lane in range(0, states.shape[2], PACK):
            r, e = load3(states, (row + 1) * every - 1, lane), load3(estimates, row, lane)
            scale = 1.0 / sqrt(dot(e, e) + _ROUNDING)
            for i in range(forward.shape[0]):
                later = affine(predicted[i], e, 1.0) if carried else e
                if carried:
                    scale = 1.0 / sqrt(dot(later, later) + TINY)
                total = load(sums, (i, lane)) + scale * dot(affine(forward[i], r, 1.0), later)
                store(sums, (i, lane), total)


@kernel
def by_phase(source: np.ndarray, wide: np.ndarray) -> None:
    """Deal the rows of `source` out to the copies of the lanes in `wide`.

    Where `source` has rows to spare, each is averaged with that many that follow it.
    """
    lanes = source.shape[2]
    phases = wide.shape[2] // lanes
    count = source.shape[0] - wide.shape[0] * phases + 1
    for sample in range(wide.shape[0]):
        for phase in range(phases):
            row = sample * phases + phase
            for k in range(source.shape[1]):
                for lane in range(0, lanes, PACK):
                    total = load(source, (row, k, lane))
                    for later in range(row + 1, row + count):
                        total = total + load(source, (later, k, lane))
                    store(wide, (sample, k, phase * lanes + lane), total / float(count))


@kernel
def surprises(states: np.ndarray, mean_map: np.ndarray, fading: float, out: np.ndarray) -> None:
    """out[sample] sums how far each state has overshot its expectation, along that expectation.

    This is a control variate: every term has the mean 0. Old ones fade as the purity forgets.
    """
    for sample in range(1, states.shape[0]):
        for lane in range(0, states.shape[2], PACK):
            expected = affine(mean_map, load3(states, sample - 1, lane), 1.0)
            term = dot(expected, plus(load3(states, sample, lane), -1.0, expected))
            store(out, (sample, lane), fading * load(out, (sample - 1, lane)) + term)


@kernel
def purity(
    states: np.ndarray,
    control: np.ndarray,
    slopes: np.ndarray,
    count: int,
    moments: np.ndarray,
    histogram: np.ndarray,
    places: np.ndarray,
) -> None:
    """Welford's update of moments[sample, (P, r), (mean, squares), lane] by state `count`.

    Each value is taken less slopes[sample, (P, r)] times the control. `places` is scratch.
    """
    bins = histogram.shape[1]
    for sample in range(states.shape[0]):
        for lane in range(0, states.shape[2], PACK):
            r = load3(states, sample, lane)
            square = dot(r, r)
            store(places, (lane,), square * float(bins))
            for which, plain in enumerate((square, sqrt(square))):
                value = plain - slopes[sample, which] * load(control, (sample, lane))
                mean = load(moments, (sample, which, 0, lane))
                new_mean = mean + (value - mean) * (1 / count)
                squares = load(moments, (sample, which, 1, lane))
                store(moments, (sample, which, 0, lane), new_mean)
                store(
                    moments, (sample, which, 1, lane), squares + (value - mean) * (value - new_mean)
                )
        for lane in range(states.shape[2]):
            histogram[sample, np.uintp(min(int(places[lane]), bins - 1))] += 1
