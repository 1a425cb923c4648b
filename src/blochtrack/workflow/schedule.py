"""A planned run as plain data: all that the rules need to know of its studies and jobs."""

import json
import math
import os
from pathlib import Path

from pydantic import BaseModel

from blochtrack.studies.config import Config
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.jobs.job import Job, Points
from blochtrack.studies.kept import Kept, OnDisk
from blochtrack.studies.kinds import FURTHER
from blochtrack.studies.planning import StudyPlan, plan_run
from blochtrack.workflow.trials import try_apart


class Entry(BaseModel):
    """A job."""

    runner: str  # the package in `studies` whose `run` it calls
    spec: str  # JSON
    points: int  # that it still has to compute
    seconds: float  # for those
    is_done: bool
    megabytes: int
    inputs: list[str]  # for Snakemake to watch
    paths: list[str]  # all files that it reads
    dates: list[int]  # of those that Snakemake cannot watch


class Scheduled(BaseModel):
    """A study."""

    kind: str
    points: int
    points_left: int
    seconds: float  # for all its points
    rows: int
    notice: str
    description: str  # JSON
    plan_file: str
    plot_code: str
    targets: list[str]
    jobs: dict[str, Entry]
    preparations: dict[str, Entry]


class Schedule(BaseModel):
    results: str
    studies: dict[str, Scheduled]
    is_anew: bool = False  # whether kept points are computed again


def _can_be_watched(path: str) -> bool:
    """Snakemake expands {wildcards} and <variables> in an input, and stops if it cannot read it."""
    return not set(path) & set("{}<") and os.access(path, os.R_OK)


def _date(path: str) -> int:
    try:
        return Path(path).stat().st_mtime_ns
    except OSError:
        return 0


def _count_points(job: Job) -> int:
    return len(job.spec.points) if isinstance(job.spec, Points) else 1


def _left(job: Job, kept: Kept, paths: list[str]) -> tuple[int, float]:
    """Count the points that no job has computed yet, and estimate their seconds."""
    missing = kept.missing(job.spec, *map(Path, paths))
    seconds = job.seconds_for(missing) if job.seconds_for else job.seconds * bool(missing)
    return 0 if job.after else len(missing), seconds


def _notice(plan: StudyPlan, folder: Path) -> str:
    if not any(folder.glob("*.parquet")):
        return ""
    from blochtrack.studies.folder import replaced  # it needs pyarrow

    return replaced(plan, folder)


def _scheduled(plan: StudyPlan, results: str, is_anew: bool) -> Scheduled:
    study, folder = plan.study, f"{results}/{plan.study.name}"
    kept = Kept(plan.kind, OnDisk(Path(folder), plan.reads_files, is_anew))

    def entry(job: Job, file: str) -> Entry:
        prepared = [f"{folder}/parts/{plan.name_of(job.needs)}.npz"] if job.needs else []
        prepared += [f"{folder}/parts/{name}.parquet" for name in job.after]
        paths = [*job.inputs, *prepared]
        is_done = not is_anew and _date(f"{folder}/parts/{file}") > max([0, *map(_date, paths)])
        points, seconds = (0, 0.0) if is_done else _left(job, kept, paths)
        return Entry(
            runner=FURTHER.name if job.after else study.kind,
            spec=job.spec.to_json(),
            points=points,
            seconds=seconds,
            is_done=is_done,
            megabytes=job.megabytes,
            inputs=[*filter(_can_be_watched, job.inputs), *prepared],
            paths=paths,
            dates=[_date(path) for path in job.inputs if not _can_be_watched(path)],
        )

    description = json.dumps(plan.description)  # not sorted: the order of axes shapes the jobs
    code = source_hash(
        plan.kind.module("summary"),
        "blochtrack.studies.further.solving",
        "blochtrack.output.tables",
    )
    plan_file = f"{folder}/parts/plan-{digest(description, list(plan.jobs), code)}.json"
    files = [*study.files(), *(f"logs/{step}.done" for step in study.steps())]
    jobs = {name: entry(job, f"{name}.parquet") for name, job in plan.jobs.items()}
    in_jobs = sum(_count_points(job) for job in plan.jobs.values() if not job.after)
    points = study.count_points() or in_jobs  # without the shards, and with a curve's times
    return Scheduled(
        kind=study.kind,
        points=points,
        points_left=math.ceil(points * sum(job.points for job in jobs.values()) / in_jobs),
        seconds=plan.seconds,
        rows=study.count_rows(),
        notice="" if Path(plan_file).exists() else _notice(plan, Path(folder)),
        description=description,
        plan_file=plan_file,
        plot_code=source_hash(plan.kind.module("figures"), "blochtrack.output.style"),
        targets=[plan_file, *(f"{results}/{os.path.normpath(Path(study.name, f))}" for f in files)],
        jobs=jobs,
        preparations={name: entry(job, f"{name}.npz") for name, job in plan.preparations.items()},
    )


def schedule(config: Config, is_anew: bool = False) -> Schedule:
    results = Path(config.results).expanduser().as_posix()
    studies = {
        name: _scheduled(plan, results, is_anew)
        for name, plan in plan_run(config, try_apart).items()
    }
    return Schedule(results=results, is_anew=is_anew, studies=studies)
