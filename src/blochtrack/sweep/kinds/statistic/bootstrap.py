"""The values of a user's `reduce`, with errors from a bootstrap over whole shots."""

from collections.abc import Iterator

import numpy as np

from blochtrack.support import parallel
from blochtrack.support.errors import InputError
from blochtrack.support.user_code import UserFunction
from blochtrack.sweep.kinds.statistic.estimate import Estimate, is_rounding
from blochtrack.sweep.kinds.statistic.means import estimate_means
from blochtrack.sweep.kinds.statistic.spec import THINNINGS
from blochtrack.sweep.kinds.statistic.thinning import Shifts, match_columns
from blochtrack.sweep.kinds.statistic.values import Values, call_reduce, check_layout

_RESAMPLES = 200  # which give an error to 5 %
_FEW_RESULTS = 10  # distinct ones among the resamples


def _extreme_shots(values: Values) -> Iterator[tuple[int, float]]:
    """Yield the shot with each name's highest and lowest value, with the shape of its tail."""
    estimate = estimate_means(values)
    spread = np.sqrt(estimate.shifts.covariance[:, 0, 0])
    for span in values.layout.spans().values():
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = (values.array[:, span] - estimate.shifts.mean[span, 0]) / spread[span]
        scores[~np.isfinite(scores)] = 0
        for extreme in scores.argmax(), scores.argmin():
            shot, column = np.unravel_index(extreme, scores.shape)
            yield int(shot), estimate.shape[span][column]


def _jump(results: np.ndarray) -> float:
    """Find the spacing of results[level, resample] that move in whole steps, or give 0.

    Such a result, as the median of a time, can agree between the levels by accident.
    """
    if np.isnan(results).any() or (results == results[0]).all():
        return 0.0
    if len(np.unique(results[0])) > _FEW_RESULTS:
        return 0.0
    distinct = np.unique(results[0] if np.ptp(results[0]) else results)
    return float(np.median(np.diff(distinct)))


class Bootstrap:
    """It keeps the values of all shots, as they are and under each thinning."""

    def __init__(self, reduce: UserFunction, samples: int) -> None:
        self.reduce, self.samples = reduce, samples
        self.batches: list[list[Values]] = []

    def add(self, levels: list[Values]) -> None:
        self.batches.append(levels)

    def join_batches(self, levels: int) -> list[Values]:
        by_level = zip(*(batch[:levels] for batch in self.batches), strict=True)
        self.batches = [
            [
                level[0]._replace(array=np.concatenate([one.array for one in level]))
                for level in by_level
            ]
        ]
        return self.batches[0]

    def _reduce_subset(self, values: Values, shots: np.ndarray, whole: Values) -> np.ndarray:
        """A fit may fail on some choice of shots, which gives NaN."""
        parallel.checkpoint()
        try:
            result = call_reduce(self.reduce, values._replace(array=values.array.take(shots, 0)))
        except InputError:
            return np.full(whole.array.size, np.nan)
        check_layout(self.reduce, whole.layout, result.layout)
        return np.asarray(result.array[0])

    def _resample(self, values: Values, whole: Values) -> np.ndarray:
        """Give [resample, value]. Every level is resampled with the same shots."""
        shots = len(values.array)
        rng = np.random.default_rng(shots)
        choices = (rng.integers(shots, size=shots) for _ in range(_RESAMPLES))
        return np.array([self._reduce_subset(values, chosen, whole) for chosen in choices])

    def _shifts(self, levels: list[Values], whole: Values, resampled: np.ndarray) -> Shifts:
        count = whole.array.size
        rows, columns = [np.vstack([whole.array, resampled])], [np.arange(count)]
        for factor, thinned in zip(THINNINGS, levels[1:], strict=False):
            is_same = thinned.layout == levels[0].layout
            if is_same and np.array_equal(thinned.array, levels[0].array, equal_nan=True):
                rows.append(rows[0])
                columns.append(columns[0])
                continue
            try:
                result = call_reduce(self.reduce, thinned)
            except InputError:  # it needs more samples
                break
            rows.append(np.vstack([result.array, self._resample(thinned, result)]))
            columns.append(match_columns(whole.layout, result.layout, self.samples, factor))
        shifts = Shifts.unmeasured(whole.array[0], (resampled - whole.array).var(axis=0, ddof=1))
        shared = np.flatnonzero((np.array(columns) >= 0).all(axis=0))
        table = np.stack(
            [row.T[matched[shared]] for row, matched in zip(rows, columns, strict=True)], 1
        )
        jumps = np.array([_jump(results) for results in table])
        table[:, 1:] -= table[:, :1]  # [value, level, resample]
        table[np.isnan(table).any(axis=2)] = np.nan
        deviations = table[:, :, 1:] - table[:, :, 1:].mean(axis=2, keepdims=True)
        covariance = deviations @ deviations.transpose(0, 2, 1) / (_RESAMPLES - 1)
        shifts.fill(whole.layout, shared, table[:, :, 0], covariance)
        shifts.curvature[shared, 1:] = jumps[:, None] * THINNINGS
        return shifts

    def estimate(self, levels: int) -> Estimate:
        """Resampling fails where one shot moves a result by much of its error, as for a maximum."""
        kept = self.join_batches(levels)
        whole = call_reduce(self.reduce, kept[0])
        value = whole.array[0]
        shots = len(kept[0].array)
        resampled = self._resample(kept[0], whole)
        shifts = self._shifts(kept, whole, resampled)
        error = np.sqrt(shifts.covariance[:, 0, 0])
        is_stuck = (resampled == value).mean(axis=0) > 0.5
        counts = np.where(np.isnan(value), 0, shots)
        n_eff = np.where(np.isnan(error), 1, np.inf)
        shape = np.full(len(value), np.nan)
        for shot, tail in _extreme_shots(kept[0]):
            others = np.delete(np.arange(shots), shot)
            change = np.abs(self._reduce_subset(kept[0], others, whole) - value)
            with np.errstate(divide="ignore", invalid="ignore"):
                alike = np.where(is_stuck, 1, (error / change) ** 2)
            is_fewer = (alike < n_eff) & ~is_rounding(change, value, counts)
            n_eff[is_fewer] = alike[is_fewer]
            shape[is_fewer] = tail
        return Estimate(whole.layout, shifts, counts, n_eff, shape, value)
