"""What the kinds of study share in merging their parts and in stating their answer."""

import json
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blochtrack import wording
from blochtrack.config.setups import describe
from blochtrack.config.sweeps import swept_keys
from blochtrack.inference.findings import repeated
from blochtrack.model import Detector, Setup, is_isotropic
from blochtrack.model.maps import ensemble_generator, rates, stationary_mean
from blochtrack.studies.jobs.job import AnySpec, Job, Part
from blochtrack.studies.keys.study import SetupStudy
from blochtrack.studies.sampling.moments import Moments, pool
from blochtrack.studies.sampling.task import PointsSpec
from blochtrack.theory import purity

Results: TypeAlias = list[tuple[Job[AnySpec], Part]]
Tables: TypeAlias = dict[
    str, Any
]  # a DataFrame, or a text file's content, by path, relative to the study's folder
Row: TypeAlias = dict[str, Any]
DELAYS = "latency", "response_time"


def _pooled(shards: list[Part]) -> Part:
    """Shards count by their trajectories. Each `x_squares` gives way to `x_stderr`."""
    part = dict(shards[0])
    for name in [key.removesuffix("_squares") for key in part if key.endswith("_squares")]:
        total = pool(Moments(s["trajectories"], s[name], s[f"{name}_squares"]) for s in shards)
        part |= {name: total.mean, f"{name}_stderr": total.stderr}
        del part[f"{name}_squares"]
    for name in part.keys() & {"trajectories", "samples", "histogram"}:
        part[name] = np.sum([shard[name] for shard in shards], axis=0).astype(np.int64)
    return part


def cases(results: Results[PointsSpec]) -> Iterator[tuple[Row, Setup, list[Row], Part]]:
    """For each case: its labels, its setup, its points, and their columns with shards pooled."""
    grouped: dict[object, dict[object, Results[PointsSpec]]] = {}
    for job, part in results:
        case = json.dumps(job.labels), job.spec.task.setup, job.spec.task.initial
        grouped.setdefault(case, {}).setdefault(tuple(job.spec.points), []).append((job, part))
    for blocks in grouped.values():
        jobs = [shards[0][0] for shards in blocks.values()]
        parts = [_pooled([part for _, part in shards]) for shards in blocks.values()]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        points = [vars(point) for job in jobs for point in job.spec.points]
        yield jobs[0].labels, jobs[0].spec.task.setup, points, columns


def exact_ceiling(setup: Setup) -> float:
    """The stationary ⟨r⟩, or NaN where it is not known exactly."""
    if not is_isotropic(setup):
        return math.nan
    return float(purity.stationary(setup.detectors[0].eta).length[0])


def fidelity_curves(results: Results[PointsSpec]) -> Iterator[tuple[Row, Setup, pd.DataFrame]]:
    """For each case, latency and response time of a stationary study, its rows of the table."""
    for labels, setup, points, columns in cases(results):
        own = {key: [point[key] for point in points] for key in points[0]}
        method = next(iter(own))
        own[method] = list(map(str, own[method]))
        leading = {"fidelity": columns.pop("fidelity"), "stderr": columns.pop("fidelity_stderr")}
        exact = {"length_exact": exact_ceiling(setup)}
        delays = {key: own.pop(key) for key in DELAYS}
        table = pd.DataFrame(labels | delays | own | leading | columns | exact)
        for values, rows in table.groupby(list(DELAYS)):
            yield (
                labels | dict(zip(DELAYS, values, strict=True)),
                setup,
                rows.reset_index(drop=True),
            )


def ceiling(rows: pd.DataFrame) -> float:
    exact = rows["length_exact"].iloc[0]
    return float(np.average(rows["length"], weights=rows["samples"]) if np.isnan(exact) else exact)


def longest(times: pd.Series, fidelity: pd.Series, least: float) -> tuple[float, bool]:
    """The longest time with that F or more, interpolated, and whether it is the grid's last."""
    grid, good = times.to_numpy(), np.flatnonzero(fidelity >= least)
    if not len(good) or good[-1] == len(grid) - 1:
        return (grid[-1], True) if len(good) else (math.nan, False)
    from scipy.interpolate import PchipInterpolator  # a third of a merge's time, so only if needed

    crossings = PchipInterpolator(grid, fidelity).solve(least, extrapolate=False)
    return np.nanmax([grid[good[-1]], *crossings]), False


def setting(key: str, value: float, time_unit: str | None) -> str:
    return f"{key} = {wording.with_unit(f'{value:.3g}', key, time_unit)}"


def recommendation(name: str, place: str, fidelity: float, stderr: float) -> str:
    return f"{name} at {place}: F = {wording.with_error(fidelity, stderr)}"


def _caveat(setup: Setup) -> str:
    """Where the stationary qubit is at rest, a user who prepares states would be misled."""
    if rates(setup).conserved:
        rest = "has collapsed for good"
    elif stationary_mean(setup)[2] < -0.95:
        rest = "has decayed to z = -1, or nearly so"
    else:
        return ""
    return (
        f" This is the stationary regime, in which the qubit {rest}. For shots from a prepared "
        "state, use a record study with `simulate`."
    )


def _hides_dephasing(setup: Setup) -> bool:
    """Whether all detectors see one component, whose motion the others do not enter."""
    if setup.cavity or not all(isinstance(d, Detector) for d in setup.detectors):
        return False
    axes = np.array([detector.axis for detector in setup.detectors])
    motion = axes[0] @ ensemble_generator(setup)[:3, :3]
    across = np.linalg.norm(np.cross([*axes, motion / rates(setup).fastest], axes[0]), axis=1)
    return bool(across.max() < 1e-9)


def held_tau_meas(study: SetupStudy, setup: Setup) -> str:
    """Say so if the study sweeps an efficiency that cannot change F."""
    swept = swept_keys(study.sweep)
    if len(study.eta or []) < 2 and not any(key.endswith(".eta") for key in swept):
        return ""
    holds_dephasing = any(key.endswith("dephasing") for key in swept) or any(
        detector.dephasing for detector in study.setup.detectors
    )
    if holds_dephasing or not _hides_dephasing(setup):
        return ""
    return (
        " Here eta does not change F, because tau_meas is held. For a worse amplifier, give the "
        "detector its dephasing in place of tau_meas."
    )


def answer(
    study: SetupStudy, labels: Row, setup: Setup, name: str, key: str, best: Row, limit: float
) -> Row:
    """The columns that end a summary: which estimator to build, and what to expect of it."""
    time, fidelity = best[f"best_{key}"], best["best_fidelity"]
    felt = {name: value for name, value in labels.items() if value or name not in DELAYS}
    place = describe(felt, study.time_unit)
    advice = recommendation(name, setting(key, time, study.time_unit), fidelity, best["stderr"])
    caveats = _caveat(setup) + held_tau_meas(study, setup)
    shown = wording.rounded(limit, best["stderr"])
    opening = f"With {place}, use" if place else "Use"
    return {
        "answer_estimator": name,
        f"answer_{key}": time,
        "answer_fidelity": fidelity,
        "ceiling": limit,
        "answer": f"{opening} {advice}. The ceiling is {shown}.{caveats}",
    }


def summary_table(study: SetupStudy, rows: list[Row]) -> pd.DataFrame:
    """The summary. Each answer repeats what the fit that made the setup has found."""
    table = pd.DataFrame(rows)
    if study.fit and (findings := repeated([], study.fit.repeated())):
        table["answer"] += f" The setup's status is {study.fit.status}. " + " ".join(
            f.message for f in findings
        )
    return table
