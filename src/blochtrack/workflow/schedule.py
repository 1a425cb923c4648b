"""A planned run as plain data: all that the rules and their commands need to know."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from blochtrack.support.code_hash import digest, source_hash
from blochtrack.support.user_code.watching import file_hash
from blochtrack.sweep import engine
from blochtrack.sweep.cache import PointCache, is_current
from blochtrack.sweep.jobs.job import Job, Points, Probed
from blochtrack.sweep.registry import FURTHER, Kind, spec_type

if TYPE_CHECKING:
    from blochtrack.sweep.config.top_level import Config

VARIABLE = "BLOCHTRACK_SCHEDULE_"  # with a number, it names the file of a schedule
READS = ".reads.json"  # beside a part: the files that its job read beyond its plan
_BUNDLE_SECONDS = 5.0  # of estimated work, up to which small jobs share a process and a part


class Bundle(BaseModel):
    """A job of Snakemake. It runs one or more of the engine's, and writes one file."""

    jobs: dict[str, str]  # as JSON, by their names
    step: str  # as `engine.modules_of` names it
    inputs: list[str]  # in the folder `parts`
    records: list[str]
    seconds: float  # for all its points
    megabytes: int
    points_left: int = 0  # that the cache lacks
    seconds_left: float = 0.0
    was_there: bool = False  # whether its file was there, so that it only runs if it is forced

    @property
    def expected_seconds(self) -> float:
        return self.seconds if self.was_there else self.seconds_left


class ScheduledStudy(BaseModel):
    kind: str
    description: str  # JSON
    table_files: list[str]
    figure_files: list[str]
    subfolder: str | None
    points: int
    points_in_jobs: int  # which count each shard, and a curve only once
    rows: int
    code: dict[str, str]  # its hash for each step
    bundles: dict[str, Bundle]  # by their files' names
    order: list[str]  # of the engine's jobs, as the merge needs them
    trigger: str = ""  # see `freshness`
    obsolete: list[str] = []  # the files of an earlier study, which the merge removes

    @property
    def parts(self) -> list[str]:
        return [file for file in self.bundles if file.endswith(".parquet")]


class Schedule(BaseModel):
    results: str  # as the rules name it
    studies: dict[str, ScheduledStudy]


def job_to_json(kind: Kind, job: Job) -> str:
    fields = {key: getattr(job, key) for key in ("stem", "labels", "records", "after", "probed")}
    needs = job.needs and job_to_json(kind, job.needs)
    return json.dumps(fields | {"spec": job.spec.model_dump(mode="json"), "needs": needs})


def job_from_json(kind: Kind, text: str, function: str = "run") -> Job:
    """`function` is the one of the kind's module `run` that takes the job's spec."""
    fields: dict[str, Any] = json.loads(text)
    model = spec_type((FURTHER if fields["after"] else kind).offer("run", function))
    fields["spec"] = model.model_validate(fields["spec"])
    fields["needs"] = fields["needs"] and job_from_json(kind, fields["needs"], "prepare")
    fields["probed"] = fields["probed"] and Probed(*fields["probed"])
    return Job(seconds=0, **fields)


def _share_out(plan: engine.StudyPlan) -> Iterator[list[str]]:
    """Yield the names of the jobs that run together. Only alike ones of built-in code do."""
    waiting: dict[object, list[str]] = {}
    for name, job in plan.jobs.items():
        is_alone = job.probed or job.records or vars(plan.study).get("points_per_job")
        if is_alone or not (job.after or isinstance(job.spec, Points)):
            yield [name]
            continue
        task = getattr(job.spec, "task", None)
        key = getattr(job.spec, "action", None), task and task.shard
        names = waiting.setdefault(key, [])
        if names and sum(plan.jobs[n].seconds for n in [*names, name]) > _BUNDLE_SECONDS:
            yield names
            names = waiting[key] = []
        names.append(name)
    yield from waiting.values()


def _file_of(names: list[str], earlier_reads: dict[str, list[Path]]) -> str:
    """Name a part. If a file has changed that the job turned out to read, the name is a new one."""
    if len(names) > 1:
        return f"{names[0].rpartition('-')[0]}_and_{len(names) - 1}_more-{digest(names)}.parquet"
    changes = []
    for path in sorted(earlier_reads.get(names[0], [])):
        reads = json.loads(path.read_text())
        if is_current(reads):
            return path.name.replace(READS, ".parquet")
        changes.append((path.name, list(map(file_hash, reads))))
    return f"{names[0]}~{digest(changes)}.parquet" if changes else f"{names[0]}.parquet"


def _count_points(job: Job) -> int:
    return 0 if job.after else len(job.spec.points) if isinstance(job.spec, Points) else 1


def _schedule_study(plan: engine.StudyPlan, results: Path) -> ScheduledStudy:
    study, kind = plan.study, plan.kind
    parts = results / study.name / "parts"
    earlier_reads: dict[str, list[Path]] = {}
    for path in parts.glob(f"*{READS}"):
        earlier_reads.setdefault(path.name.removesuffix(READS).partition("~")[0], []).append(path)
    shares = {_file_of(names, earlier_reads): names for names in _share_out(plan)}
    shares |= {f"{name}.npz": [name] for name in plan.preparations}
    files = {name: file for file, names in shares.items() for name in names}
    every_job, bundles = plan.jobs | plan.preparations, {}
    for file, names in shares.items():
        jobs = [every_job[name] for name in names]
        needed = [name for job in jobs for name in job.after]
        needed += [engine.name_of(kind, job.needs) for job in jobs if job.needs]
        bundle = bundles[file] = Bundle(
            jobs={name: job_to_json(kind, every_job[name]) for name in names},
            step="further" if jobs[0].after else "job",
            inputs=list(dict.fromkeys(files[name] for name in needed)),
            records=[record for job in jobs for record in job.records],
            seconds=sum(job.seconds for job in jobs),
            megabytes=max(job.megabytes for job in jobs),
            was_there=(parts / file).exists(),
        )
        for job in () if bundle.was_there else jobs:
            missing = PointCache(kind, job, [results]).missing()
            bundle.points_left += 0 if job.after or file.endswith(".npz") else len(missing)
            left = job.seconds_for(missing) if job.seconds_for else job.seconds * bool(missing)
            bundle.seconds_left += left
    points_in_jobs = sum(map(_count_points, plan.jobs.values()))
    return ScheduledStudy(
        kind=study.kind,
        description=json.dumps(plan.description),  # not sorted: the order of axes shapes tables
        table_files=study.table_files(),
        figure_files=study.figure_files(),
        subfolder=study.subfolder,
        points=study.count_points() or points_in_jobs,
        points_in_jobs=points_in_jobs,
        rows=study.count_rows(),
        code={step: source_hash(*engine.modules_of(kind, step)) for step in engine.STEPS},
        bundles=bundles,
        order=list(plan.jobs),
    )


def results_folder(config: "Config") -> str:
    return Path(config.results).expanduser().as_posix()


def make_schedule(config: "Config", results: Path) -> Schedule:
    """`results` is where the config's folder really lies, as under a module's prefix."""
    studies = {name: _schedule_study(plan, results) for name, plan in engine.plan(config).items()}
    return Schedule(results=results_folder(config), studies=studies)
