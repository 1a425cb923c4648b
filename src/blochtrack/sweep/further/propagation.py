"""Propagating the errors of a fitted setup to a study's answers, by sigma points.

The best design runs again on setups that lie one standard error to either side of the fitted one,
along each principal axis of the fit's correlations. At a maximum, retuning the design would change
F only in second order. The variance is the sum over the axes of the mean squared change, so a value
at which F is stationary counts too. All these runs have common random numbers, and the sampling
variance that is left in the changes is subtracted.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blochtrack.qubit.config.setups import Case, describe
from blochtrack.qubit.model.maps import rates
from blochtrack.support.errors import InputError
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import MeasuredCase
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.beliefs import assumes
from blochtrack.sweep.config.fitted import Alternative
from blochtrack.sweep.config.study import SimulatedStudy, StationaryStudy
from blochtrack.sweep.further.parts import measure
from blochtrack.sweep.further.plan import FIRST_TARGET
from blochtrack.sweep.kinds.feedback.plan import CONDITIONS
from blochtrack.sweep.registry import KINDS
from blochtrack.sweep.sampling.moments import GROUPS
from blochtrack.sweep.sampling.task import Task

_TIGHTENINGS = 1, 3, 9  # of the first target, while sampling noise blurs the changes
_CLEARLY = 3  # standard errors


class _Outcome(NamedTuple):
    values: np.ndarray  # in the order of `FitError`
    noise: np.ndarray  # of the first, as its share in each group of trajectories


def _run(study: SimulatedStudy, cache: PointCache, task: Task, case: Case, point: Any) -> _Outcome:
    task = replace(task, setup=case.setup, initial=case.initial)
    if assumes(study):
        point = replace(point, belief=study.make_belief(case, dict(point.belief.values)))
    columns = measure(study, cache, task, [point])
    if not isinstance(study, StationaryStudy):
        return _Outcome(np.array([columns["length"][-1], 0, 0]), np.zeros(GROUPS))
    rows = KINDS[study.kind].offer("summary", "rows_of")(MeasuredCase({}, task, [point], columns))
    row = rows.iloc[0]
    values = row["score"], row["length"], row.get("fidelity_open", row["fidelity_blind"])
    return _Outcome(np.nan_to_num(values), row["value"].shared[:GROUPS])


def _variances(centre: _Outcome, axes: list[list[_Outcome]]) -> tuple[np.ndarray, float]:
    """Give the variance of each value, and how much of the first one is sampling noise."""
    variances = np.zeros(len(centre.values))
    noise = 0.0
    for sides in filter(None, axes):
        variances += np.mean([(side.values - centre.values) ** 2 for side in sides], axis=0)
        noise += float(np.mean([np.sum((side.noise - centre.noise) ** 2) for side in sides]))
    return variances, noise


def _dependence_in_words(
    study: SimulatedStudy, other: Alternative, change: float | None, quantity: str
) -> str:
    words = f" This answer depends on {other.name}, which the record did not determine"
    if change is not None:
        place = describe({other.name: float(f"{other.value:.2g}")}, study.time_unit)
        direction = "higher" if change > 0 else "lower"
        words += f": with {place}, {quantity} is {direction} by about {abs(change):.1g}"
    return f"{words}. State its value in the setup, or sweep it."


def propagate(
    study: SimulatedStudy, cache: PointCache, case: Case, task: Task, point: Any, dt: float
) -> FitError:
    """Give the fit's part of the errors of one point, which was simulated with the step `dt`."""
    fitted = study.fitted_setup()
    if not fitted:
        return FitError()
    is_stationary = isinstance(study, StationaryStudy)
    forgets_start = is_stationary and not rates(case.setup).conserved
    pairs = fitted.sigma_points(case, "initial" if forgets_start else None)
    others = fitted.alternatives(case)
    if not (pairs or others):
        return FitError() if fitted.fit.covariance is None else FitError(0.0, 0.0, 0.0)
    wanted = task.target_stderr
    task = replace(task, dt=dt if dt > 0 else None, shards=1, shard=0, is_paired=True)

    def run(*cases: Case | None) -> list[_Outcome]:
        """An estimator may refuse a setup that lies just beyond its limits."""
        outcomes = []
        for one in filter(None, cases):
            with suppress(InputError):
                outcomes.append(_run(study, cache, task, one, point))
        return outcomes

    for tightening in _TIGHTENINGS:
        task = replace(task, target_stderr=max(FIRST_TARGET / tightening, wanted))
        centre = _run(study, cache, task, case, point)
        variances, noise = _variances(centre, [run(*pair) for pair in pairs])
        variances[0] = max(variances[0] - noise, 0)
        if 4 * noise <= max(variances[0], wanted**2) or task.target_stderr == wanted:
            break
    quantity = "F" if is_stationary else "<r>"
    warning = ""
    for other in others:
        if not (outcomes := run(other.case)):
            warning += _dependence_in_words(study, other, None, quantity)
            continue
        change = float(outcomes[0].values[0] - centre.values[0])
        blur = _CLEARLY * float(np.linalg.norm(outcomes[0].noise - centre.noise))
        if abs(change) > max(blur, math.hypot(wanted, math.sqrt(variances[0]))):
            warning += _dependence_in_words(study, other, change, quantity)
    if fitted.fit.covariance is None:
        return FitError(warning=warning)
    answer, ceiling, baseline = np.sqrt(variances).tolist()
    return FitError(answer, ceiling, baseline, warning)


def of_best_row(
    study: StationaryStudy, cache: PointCache, case: Case, task: Task, rows: pd.DataFrame
) -> FitError:
    top = rows.loc[rows["score"].idxmax()]
    return propagate(study, cache, case, task, top["point"], top["dt"])


def rows_by_answer(case: Case, rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split a case's rows by the conditions and the belief, as far as an answer quotes them."""
    beliefs = [getattr(point, "belief", None) for point in rows["point"]]
    conditions = [*CONDITIONS, "latency"] if "law" in rows else ["response_time", "latency"]
    for _, group in rows.groupby([*conditions, pd.factorize(np.array(beliefs, object))[0]]):
        belief = getattr(group["point"].iloc[0], "belief", None)
        is_quoted = not belief or belief.is_listed or belief.setup == case.setup
        if is_quoted and not group["refined"].all():
            yield group
