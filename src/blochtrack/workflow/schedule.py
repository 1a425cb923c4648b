"""A planned run as plain data: all that the rules need to know of its studies and jobs."""

import json
import os
from pathlib import Path

from pydantic import BaseModel

from blochtrack.studies.config import Config
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.jobs.job import Job
from blochtrack.studies.kinds import FURTHER
from blochtrack.studies.planning import StudyPlan, plan_run
from blochtrack.workflow.trials import try_apart


class Entry(BaseModel):
    """A job."""

    runner: str  # the package in `studies` whose `run` it calls
    spec: str  # JSON
    seconds: float
    megabytes: int
    inputs: list[str]  # for Snakemake to watch
    paths: list[str]  # all files that it reads
    dates: list[int]  # of those that Snakemake cannot watch


class Scheduled(BaseModel):
    """A study."""

    kind: str
    points: int
    rows: int
    description: str  # JSON
    plan_file: str
    plot_code: str
    targets: list[str]
    jobs: dict[str, Entry]
    preparations: dict[str, Entry]


class Schedule(BaseModel):
    results: str
    studies: dict[str, Scheduled]


def _can_be_watched(path: str) -> bool:
    """Snakemake expands {wildcards} and <variables> in an input, and stops if it cannot read it."""
    return not set(path) & set("{}<") and os.access(path, os.R_OK)


def _date(path: str) -> int:
    try:
        return Path(path).stat().st_mtime_ns
    except OSError:
        return 0


def _scheduled(plan: StudyPlan, results: str) -> Scheduled:
    study, folder = plan.study, f"{results}/{plan.study.name}"

    def entry(job: Job) -> Entry:
        prepared = [f"{folder}/parts/{plan.name_of(job.needs)}.npz"] if job.needs else []
        prepared += [f"{folder}/parts/{name}.parquet" for name in job.after]
        return Entry(
            runner=FURTHER.name if job.after else study.kind,
            spec=job.spec.to_json(),
            seconds=job.seconds,
            megabytes=job.megabytes,
            inputs=[*filter(_can_be_watched, job.inputs), *prepared],
            paths=[*job.inputs, *prepared],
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
    return Scheduled(
        kind=study.kind,
        points=study.count_points() or len(plan.jobs),
        rows=study.count_rows(),
        description=description,
        plan_file=plan_file,
        plot_code=source_hash(plan.kind.module("figures"), "blochtrack.output.style"),
        targets=[plan_file, *(f"{results}/{os.path.normpath(Path(study.name, f))}" for f in files)],
        jobs={name: entry(job) for name, job in plan.jobs.items()},
        preparations={name: entry(job) for name, job in plan.preparations.items()},
    )


def schedule(config: Config) -> Schedule:
    results = Path(config.results).expanduser().as_posix()
    studies = {
        name: _scheduled(plan, results) for name, plan in plan_run(config, try_apart).items()
    }
    return Schedule(results=results, studies=studies)
