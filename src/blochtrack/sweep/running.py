"""`run_study`: a study's plan, jobs and merge, in this process."""

import io
import os
import tempfile
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from blochtrack.lab.setups import Described
from blochtrack.qubit.feedback.controller import Feedback
from blochtrack.qubit.model import Leakage, Noise, Setup, setup_to_dict
from blochtrack.support import parallel, progress
from blochtrack.support.errors import FitWarning, InputError, located
from blochtrack.support.files import together
from blochtrack.support.tables import arrow_table, frame_of, write_csv
from blochtrack.support.yaml_files import parse_yaml
from blochtrack.sweep import engine
from blochtrack.sweep.answers.merging import Results, Tables
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.study import Study
from blochtrack.sweep.config.top_level import Config, parse_config
from blochtrack.sweep.engine import StudyPlan
from blochtrack.sweep.folder import (
    obsolete_files,
    read_summary,
    replacement_notice,
    stamp_fields,
    write_merged,
)
from blochtrack.sweep.jobs.job import Part
from blochtrack.sweep.result import StudyResult


@cache
def results_of_this_process() -> tempfile.TemporaryDirectory[str]:
    """It keeps the points of earlier calls, and is removed when Python ends."""
    return tempfile.TemporaryDirectory(prefix="blochtrack-")


def _to_config_value(value: Any) -> Any:
    """Turn arrays, paths and the API's objects into what a config file would hold."""
    if isinstance(value, Described):
        return parse_yaml(value._file_content())
    if isinstance(value, Setup):
        return _to_config_value(setup_to_dict(value))
    if isinstance(value, Feedback) and value.function and value.function.arguments:
        parameters = {name: [x] for name, x in value.function.arguments}  # none is an axis
        bare = _to_config_value(replace(value, law=value.function.given({})))
        return bare | {"parameters": _to_config_value(parameters)}
    if isinstance(value, Feedback | Noise | Leakage):
        return _to_config_value({k: v for k, v in vars(value).items() if v is not None})
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: _to_config_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_to_config_value(item) for item in value]
    is_array = hasattr(value, "__array__") and not callable(value)
    return _to_config_value(np.asarray(value).tolist()) if is_array else value


def _parse_keys(keys: dict[str, Any]) -> Config:
    if "studies" in keys:
        raise InputError("run_study takes the keys of one study, as in run_study(**study).")
    if not isinstance(keys.get("record"), str | os.PathLike | None):
        raise InputError("record must be a path. Save an array first, as with np.save.")
    top = {
        key: _to_config_value(value) for key, value in keys.items() if key in Config.model_fields
    }
    study = {key: _to_config_value(value) for key, value in keys.items() if key not in top}
    study["name"] = study.get("name") or str(study.get("kind") or "study")
    return parse_config(top | {"studies": [study]})


def run_jobs(plan: StudyPlan, results: Sequence[Path], threads: int) -> Results:
    """Run the longest jobs first, so that no thread waits at the end."""
    lock = threading.Lock()
    parts: dict[str, Part] = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        progress.task(plan.study.name, plan.seconds or 1) as advance,
    ):

        def run(name: str) -> None:
            job = plan.jobs[name]
            earlier = [(plan.jobs[other], parts[other]) for other in job.after]
            part = engine.run_job(
                plan.study, PointCache(plan.kind, job, results), Path(folder), earlier
            )
            with lock:
                parts[name] = part
                advance(job.seconds)

        for name, job in plan.preparations.items():
            plan.kind.offer("run", "prepare")(job.spec, Path(folder, f"{name}.npz"))
            advance(job.seconds)
        names = sorted(plan.jobs, key=lambda name: -plan.jobs[name].seconds)
        for waits in False, True:
            parallel.each(run, [n for n in names if bool(plan.jobs[n].after) == waits], threads)
    return [(job, parts[name]) for name, job in plan.jobs.items()]


def _result(study: Study, tables: Tables, fields: dict[str, Any]) -> StudyResult:
    """Pass the tables through their formats, so that they are the same as from a folder."""
    frames = {
        stem: frame_of(arrow_table(tables[f"{stem}.parquet"], **fields)) for stem in study.tables()
    }
    for stem in (stem for stem in ("summary", "solution") if f"{stem}.csv" in tables):
        write_csv(tables[f"{stem}.csv"], text := io.StringIO())
        frames[stem] = read_summary(io.StringIO(text.getvalue()), frames.get(study.kind))
    summary = frames.pop("summary")
    return StudyResult(frames, summary)


def _write(study: Study, tables: Tables, result: StudyResult, folder: Path) -> None:
    """Replace none of the study's files before all are complete."""
    obsolete = set(obsolete_files(study, folder)) - set(tables)
    figures = [folder / name for name in study.figure_files()]
    with together(*(folder / name for name in tables), *figures):
        write_merged(tables, result.table.attrs, folder)
        frames = result.tables | {"summary": result.summary}
        engine.plot(study.kind, frames.__getitem__, figures)
    for name in obsolete:
        (folder / name).unlink(missing_ok=True)


def run_study(*, threads: int | None = None, **keys: Any) -> StudyResult:
    """Run one study in this process. It gives the same numbers as the pipeline.

    It does not compute a point again that an earlier call has computed, or that `results` keeps.

    Args:
        keys: those of a study in a config, and the top level's, such as seed. An axis may be an
            array, a setup may come in any form that `track` takes, and a function may stand in
            place of "FILE.py:NAME". With both `results` and `name`, the files are written too.
        threads: by default, every core that the process may use. No result depends on it.

    Returns:
        A `StudyResult`, which holds the tables and the summary, and draws the figure.

    Example:
        >>> def ramp(age):
        ...     return np.clip(1 - age, 0, None)
        >>> result = run_study(kind="windows", window=ramp, tau=[0.7, 1.4], target_stderr=0.002)
        >>> result.table["fidelity_exact"].round(3).tolist()
        [0.855, 0.926]
    """
    threads = parallel.count_threads(threads)
    if keys.get("results") and not keys.get("name"):
        warnings.warn("run_study writes into results only if it has a name too.", stacklevel=2)
    # As in a job, one thread of BLAS keeps sums in one order.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FitWarning):
        config = _parse_keys(keys)
        [plan] = engine.plan(config).values()
        study = plan.study
        results = Path(config.results).expanduser()
        writes = bool(keys.get("results") and keys.get("name"))
        if writes and (notice := replacement_notice(study, results / study.name)):
            warnings.warn(notice, stacklevel=2)
        folders = [results.absolute()] if writes else []
        folders.append(Path(results_of_this_process().name))
        with located(f"study '{study.name}'"), progress.shown():
            tables = engine.merge(study, run_jobs(plan, folders, threads))
    result = _result(study, tables, stamp_fields(study, plan.description, tables))
    for note in result.summary.get("warning", pd.Series()).dropna().unique():
        if "Warning: " in note:
            warnings.warn(note.partition("Warning: ")[2], stacklevel=2)
    if writes:
        _write(study, tables, result, results / study.name)
    return result
