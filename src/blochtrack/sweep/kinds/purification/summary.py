"""The purity and its distribution against time, and their stationary values."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from blochtrack.qubit.config.setups import describe
from blochtrack.qubit.model import Setup, is_isotropic
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.timeline import edges
from blochtrack.qubit.theory import purity
from blochtrack.support import wording
from blochtrack.sweep.answers.fit_errors import FitError
from blochtrack.sweep.answers.merging import MeasuredCase, Results, Row, Tables, summary_table
from blochtrack.sweep.answers.sentences import disagreement
from blochtrack.sweep.further.parts import completed_cases
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.kinds.purification.plan import PurificationStudy
from blochtrack.sweep.kinds.purification.run import EDGES
from blochtrack.sweep.sampling.steps import bias_bound, steps_per_interval
from blochtrack.sweep.sampling.task import Task

_COLUMNS = (
    *("t", "purity", "purity_stderr", "length", "length_stderr"),
    *("purity_exact", "length_exact", "purity_naive", "dt", "trajectories"),
)


def _stationary(setup: Setup) -> tuple[float, float, float, np.ndarray]:
    """The exact ⟨P⟩ and ⟨r⟩, the naive fixed point, and the bins' probabilities."""
    if not is_isotropic(setup):
        return math.nan, math.nan, math.nan, np.full(len(EDGES) - 1, np.nan)
    eta = setup.detectors[0].eta
    exact = purity.stationary(eta, EDGES)
    return exact.purity[0], exact.length[0], purity.naive_fixed_point(eta), exact.probability[0]


def _distribution(labels: Row, part: Part, stationary: np.ndarray) -> pd.DataFrame:
    width = np.diff(EDGES)
    times = len(part["t"])
    fraction = part["histogram"] / part["trajectories"][:, None]
    error = np.sqrt(fraction * (1 - fraction) / part["trajectories"][:, None])
    columns = {
        "t": np.repeat(part["t"], len(width)),
        "purity_low": np.tile(EDGES[:-1], times),
        "purity_high": np.tile(EDGES[1:], times),
        "density": (fraction / width).ravel(),
        "density_stderr": (error / width).ravel(),
        "density_exact": (part["probability_exact"] / width).ravel(),
        "density_stationary": np.tile(stationary / width, times),
    }
    return pd.DataFrame(labels | columns)


def _disagreement(task: Task, part: Part) -> str:
    """The exact curve is itself only right to 3e-4, which is allowed for as an error."""
    rows = {"fidelity": part["length"], "fidelity_exact": part["length_exact"]}
    rows["stderr"] = np.hypot(part["length_stderr"], 3e-4 / 5)
    return disagreement(task, pd.DataFrame(rows), "<r>").strip()


def _summary(case: MeasuredCase, exact: tuple[float, float, float], unit: str | None) -> Row:
    labels, task, part = case.labels, case.task, case.columns
    [fit] = case.fit_errors or [FitError()]
    setup = task.setup
    t, mean, length = part["t"], part["purity"], part["length"]
    # Settled: the run has outlasted the slowest rate, and its last third moved within its error.
    drift = np.ptp(mean[2 * (len(t) - 1) // 3 :])
    slowest = rates(setup).slowest
    outlasted = not slowest or (t[-1] - max(edges(setup), default=0)) * slowest > 3
    settled = bool(outlasted and drift <= 6 * part["purity_stderr"].max() + 1e-4)
    progress = np.maximum.accumulate(np.abs(mean - mean[0]))
    limit = length[-1] if math.isnan(exact[1]) and settled else exact[1]
    chosen = t[1] / steps_per_interval(replace(task, dt=None), t[1])
    bias = bias_bound(task, part["dt"][0], chosen) if setup.detectors else 0.0
    error = part["length_stderr"][-1] + bias
    opening = f"With {place}, the" if (place := describe(labels, unit)) else "The"
    sentence = f"{opening} full filter reaches <r> = {fit.with_error(length[-1], error)}"
    sentence += f" at {describe({'t': t[-1]}, unit)}"
    if math.isnan(limit):
        sentence += ", which has not settled: raise t_max to find the ceiling."
    else:
        about = "about " if math.isnan(exact[1]) else ""
        sentence += f". The stationary ceiling is {about}{wording.rounded(limit, error)}."
    return labels | {
        "t_max": t[-1],
        "final_purity": mean[-1],
        "final_purity_stderr": part["purity_stderr"][-1],
        "final_length": length[-1],
        "final_length_stderr": part["length_stderr"][-1],
        "half_time": np.interp(progress[-1] / 2, progress, t) if progress[-1] > 1e-9 else math.nan,
        "settled": settled,
        "stationary_purity": exact[0],
        "stationary_purity_naive": exact[2],
        "stationary_length": exact[1],
        "ceiling": limit,
        **fit.columns(error),
        "warning": (_disagreement(task, part) + fit.warning).strip(),
        "answer": sentence,
    }


def merge(study: PurificationStudy, results: Results) -> Tables:
    means, distributions, summary = [], [], []
    for case, _ in completed_cases(study, results):
        labels, part = case.labels, case.columns
        stationary = _stationary(case.task.setup)
        means.append(pd.DataFrame(labels | {name: part[name] for name in _COLUMNS}))
        distributions.append(_distribution(labels, part, stationary[3]))
        summary.append(_summary(case, stationary[:3], study.time_unit))
    return {
        "purity.parquet": pd.concat(means, ignore_index=True),
        "distribution.parquet": pd.concat(distributions, ignore_index=True),
        "summary.csv": summary_table(study, summary),
    }
