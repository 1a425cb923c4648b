"""`run_study`: a study's plan, jobs and merge, in this process."""

import io
import os
import tempfile
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from blochtrack import parallel, progress
from blochtrack.api.setups import Described
from blochtrack.config.loader import parse_yaml
from blochtrack.errors import FitWarning, InputError, located
from blochtrack.feedback.controller import Feedback
from blochtrack.model import Setup, setup_to_dict
from blochtrack.output.tables import arrow_table, frame_of, write_csv, write_tables
from blochtrack.studies.config import Config, parse_config
from blochtrack.studies.folder import files_of, read_summary, replaced, write_merged
from blochtrack.studies.further.parts import solutions
from blochtrack.studies.further.plan import Further
from blochtrack.studies.further.run import follow
from blochtrack.studies.further.solving import solution_table
from blochtrack.studies.jobs.job import Part, as_stored
from blochtrack.studies.kept import InMemory, Kept, OnDisk
from blochtrack.studies.keys.study import StationaryStudy
from blochtrack.studies.planning import StudyPlan, plan_run
from blochtrack.studies.reporting.merging import Results, Tables
from blochtrack.studies.result import StudyResult

IN_THIS_PROCESS = InMemory()  # the points of earlier calls


def _plain(value: Any) -> Any:
    """Turn arrays, paths and the API's objects into what a config file would hold."""
    if isinstance(value, Described):
        return parse_yaml(value._file_content())
    if isinstance(value, Setup):
        return _plain(setup_to_dict(value))
    if isinstance(value, Feedback):
        return _plain(asdict(value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    is_array = hasattr(value, "__array__") and not callable(value)
    return _plain(np.asarray(value).tolist()) if is_array else value


def _plan(keys: dict[str, Any]) -> tuple[Config, StudyPlan]:
    if "studies" in keys:
        raise InputError("run_study takes the keys of one study, as in run_study(**study).")
    if not isinstance(keys.get("record"), str | os.PathLike | None):
        raise InputError("record must be a path. Save an array first, as with np.save.")
    top = {key: _plain(value) for key, value in keys.items() if key in Config.model_fields}
    study = {key: _plain(value) for key, value in keys.items() if key not in top}
    study["name"] = study.get("name") or str(study.get("kind") or "study")
    config = parse_config(top | {"studies": [study]})
    [plan] = plan_run(config).values()
    return config, plan


def _run_jobs(
    plan: StudyPlan, kept: Kept, threads: int, advance: Callable[[float], None]
) -> Results:
    """Run the longest jobs first, so that no thread waits at the end."""
    lock = threading.Lock()
    parts: dict[str, Part] = {}
    with tempfile.TemporaryDirectory() as folder:

        def run(name: str) -> None:
            job, paths = plan.jobs[name], list(map(Path, plan.jobs[name].inputs))
            paths += [Path(folder, f"{plan.name_of(job.needs)}.npz")] if job.needs else []
            if isinstance(job.spec, Further):
                inputs = [(plan.jobs[other].spec, parts[other]) for other in job.after]
                part = follow(cast(StationaryStudy, plan.study), kept, job.spec, inputs)
            else:
                part = kept.run(job.spec, *paths)
            with lock:
                parts[name] = as_stored(part)
                advance(job.seconds)

        for name, job in plan.preparations.items():
            plan.kind.offer("run", "prepare")(job.spec, Path(folder, f"{name}.npz"))
            advance(job.seconds)
        names = sorted(plan.jobs, key=lambda name: -plan.jobs[name].seconds)
        for waits in False, True:
            parallel.each(run, [n for n in names if bool(plan.jobs[n].after) == waits], threads)
    return [(job, parts[name]) for name, job in plan.jobs.items()]


def _result(plan: StudyPlan, tables: Tables) -> StudyResult:
    """Pass the tables through their formats, so that they are the same as from a folder."""
    fields = plan.description | {"files": files_of(plan, tables)}
    frames = {
        stem: frame_of(arrow_table(tables[f"{stem}.parquet"], **fields))
        for stem in plan.study.tables()
    }
    for name in (name for name in tables if name.endswith(".csv")):
        write_csv(tables[name], text := io.StringIO())
        frames[name.removesuffix(".csv")] = read_summary(io.StringIO(text.getvalue()))
    summary = frames.pop("summary")
    return StudyResult(frames, summary)


def _write(plan: StudyPlan, tables: Tables, result: StudyResult, folder: Path) -> None:
    for file in folder.glob("parts/plan-*.json"):  # or Snakemake would take the tables for its own
        file.unlink()
    write_merged(plan, tables, folder)
    if plan.study.export:
        write_tables({folder.parent / plan.study.export: result.table})
    for name in plan.study.figures():
        for ending in "png", "pdf":
            result.plot(folder / f"{name}.{ending}", name=name)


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
        config, plan = _plan(keys)
        name, folder = plan.study.name, Path(config.results).expanduser()
        writes = bool(keys.get("results") and keys.get("name"))
        on_disk = [OnDisk(folder / name, plan.reads_files)] if writes else []
        kept = Kept(plan.kind, *on_disk, *([] if plan.reads_files else [IN_THIS_PROCESS]))
        if writes and (notice := replaced(plan, folder / name)):
            warnings.warn(notice, stacklevel=2)
        with located(f"study '{name}'"):
            with progress.shown(), progress.task(name, plan.seconds or 1) as advance:
                results = _run_jobs(plan, kept, threads, advance)
            tables = plan.kind.offer("summary", "merge")(plan.study, results)
            for stem in plan.study.tables():
                if f"{stem}.parquet" not in tables:
                    tables[f"{stem}.parquet"] = plan.kind.offer("summary", stem)(plan.study)
    if isinstance(plan.study, StationaryStudy) and plan.study.solve:
        tables["solution.csv"] = solution_table(plan.study, solutions(results))
    result = _result(plan, tables)
    for note in result.summary.get("warning", pd.Series()).dropna().unique():
        if "Warning: " in note:
            warnings.warn(note.partition("Warning: ")[2], stacklevel=2)
    if writes:
        _write(plan, tables, result, folder / name)
    return result
