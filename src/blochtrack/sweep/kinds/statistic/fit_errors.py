"""The part of a statistic's error that comes from the fit of its setup, by sigma points.

Each nearby setup runs twice against the fitted one, with common random numbers. The product of the
two changes estimates the squared change, without the sampling variance that a square would add.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from blochtrack.support.errors import InputError
from blochtrack.sweep.kinds.statistic.estimate import Outcome
from blochtrack.sweep.kinds.statistic.spec import Statistic
from blochtrack.sweep.sampling.task import Task

Sampler = Callable[[Task, list[Statistic]], list[Outcome]]
_FEWEST = 512  # shots of one run
_CLEARLY = 2  # errors, by which an undetermined value has to move a result


def squared_changes(task: Task, point: Statistic, outcome: Outcome, sample: Sampler) -> str:
    """Give each nearby setup's squared change of the values, as JSON.

    All these runs together take about as many shots as the point itself.
    """
    shots = max(outcome.simulated // (2 * len(point.nearby) + 2), _FEWEST)
    paired = replace(point, shots=shots * task.shards)
    layout = outcome.estimate.layout

    def values(task: Task) -> np.ndarray:
        """A function may fail, or give other values, beyond the setups that it was written for."""
        with suppress(InputError):
            [other] = sample(task, [paired])
            if other.estimate.layout == layout:
                return np.asarray(other.estimate.limit().value)
        return np.full(len(layout.names), np.nan)

    products = np.ones((len(point.nearby), len(layout.names)))
    for seed in task.seed, task.seed + 1:
        centre = replace(task, seed=seed, dt=outcome.dt, is_paired=True)
        moved = [values(replace(centre, setup=x.setup, initial=x.initial)) for x in point.nearby]
        products *= np.array(moved) - values(centre)
    return json.dumps(products.tolist())


def with_fit_errors(rows: pd.DataFrame, point: Statistic, shards: list[str]) -> pd.DataFrame:
    """Add the columns `fit_error` and `depends_on`, from some shards' squared changes."""
    squares = np.mean([json.loads(text) for text in shards], axis=0)
    is_sigma_point = np.array([not nearby.undetermined for nearby in point.nearby])
    fit_error = np.sqrt(np.maximum(squares[is_sigma_point].sum(axis=0) / 2, 0))
    errors = np.hypot(rows["stderr"].fillna(0), np.nan_to_num(fit_error)).to_numpy()
    is_moved = (squares > (_CLEARLY * errors) ** 2) & ~is_sigma_point[:, None]
    names = np.array([nearby.undetermined for nearby in point.nearby])
    rows = rows.assign(depends_on=[", ".join(names[column]) for column in is_moved.T])
    return rows.assign(fit_error=fit_error) if is_sigma_point.any() else rows
