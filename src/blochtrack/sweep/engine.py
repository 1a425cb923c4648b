"""The four steps of a study: `plan`, `run_job`, `merge` and `plot`.

The Snakemake rules, `run_study` and the tests all call these. The Snakefile imports this module, so
each step imports what is heavy only when it runs.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blochtrack.support import wording
from blochtrack.support.code_hash import digest, source_hash
from blochtrack.support.errors import InputError, located
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.config.study import SimulatedStudy, StationaryStudy, Study
from blochtrack.sweep.further.plan import further_jobs
from blochtrack.sweep.jobs.job import MAX_JOBS, Job, Part, too_many_jobs
from blochtrack.sweep.jobs.probes import check_files, probe_jobs, read_files
from blochtrack.sweep.jobs.trials import with_traits
from blochtrack.sweep.registry import FURTHER, KINDS, Kind

if TYPE_CHECKING:
    import pandas as pd

    from blochtrack.sweep.answers.merging import Results, Tables
    from blochtrack.sweep.config.top_level import Config

MAX_JOB_HOURS = 24
MAX_RUN_POINTS = 200_000
STEPS = (
    "job",
    "further",
    "merge",
    "plot",
)  # further jobs are of `refine`, `solve` and a fit's errors
_OVERRIDDEN = "target_stderr", "time_unit"  # the top level's, unless a study has its own


@dataclass
class StudyPlan:
    study: Study  # with the top level's keys filled in
    description: dict[str, Any]  # what the tables record of it
    jobs: dict[str, Job]  # by their names, of which none can stand for a stale result

    @property
    def kind(self) -> Kind:
        return KINDS[self.study.kind]

    @property
    def preparations(self) -> dict[str, Job]:
        """The jobs that write a file which others need."""
        needed = {id(job.needs): job.needs for job in self.jobs.values() if job.needs}
        return {name_of(self.kind, job): job for job in needed.values()}

    @property
    def seconds(self) -> float:
        return sum(job.seconds for job in (self.jobs | self.preparations).values())


def modules_of(kind: Kind, step: str) -> tuple[str, ...]:
    """Name the modules whose code, with all that it imports, makes a step's result."""
    summary = kind.module("summary"), FURTHER.module("solving")
    return {
        "job": (kind.module("run"),),
        "further": (kind.module("run"), FURTHER.module("run"), *summary),
        "merge": (*summary, "blochtrack.support.tables"),
        "plot": (kind.module("figures"), "blochtrack.support.style"),
    }[step]


def name_of(kind: Kind, job: Job) -> str:
    code = source_hash(*modules_of(kind, "further" if job.after else "job"))
    probed = job.probed.keys if job.probed else []
    return f"{job.stem}-{digest(kind.name, job.spec.to_json(), job.labels, probed, code)}"


def _describe(study: Study, seed: int) -> dict[str, Any]:
    description = {"study": study.model_dump(mode="json", exclude_none=True), "seed": seed}
    code = {
        function.label: {"digest": digest(read_files([function])), "takes": function.traits.takes}
        for function in study.functions()
    }
    return description | {"code": code} if code else description


def _plan_study(study: Study, seed: int) -> StudyPlan:
    kind, planned = KINDS[study.kind], list[Job]()
    with located(f"study '{study.name}'"):
        for job in kind.offer("plan", "plan")(study, seed):
            planned.append(job)
            if len(planned) > MAX_JOBS:
                raise too_many_jobs(len(planned))
        jobs = {name_of(kind, job): job for job in probe_jobs(kind, planned)}
        description = _describe(study, seed)
        if isinstance(study, SimulatedStudy):
            jobs |= {name_of(kind, job): job for job in further_jobs(study, description, jobs)}
    return StudyPlan(study, description, jobs)


def _check_times(plans: Iterable[StudyPlan], most_hours: float) -> None:
    hours = sum(plan.seconds for plan in plans) / 3600
    if hours > most_hours:
        dearest = max(plans, key=lambda plan: plan.seconds).study
        raise InputError(
            f"study '{dearest.name}': the run needs about "
            f"{wording.past(hours, 'CPU hours', most_hours)}. Are all times in one unit? "
            f"If so, {dearest.how_to_save_work()}, or raise max_cpu_hours."
        )
    for plan in plans:
        longest = max(job.seconds for job in (plan.jobs | plan.preparations).values()) / 3600
        if longest > MAX_JOB_HOURS:
            raise InputError(
                f"study '{plan.study.name}': one job needs about "
                f"{wording.past(longest, 'hours', MAX_JOB_HOURS)}. Are all times in one unit? "
                f"{plan.study.how_to_split(longest / MAX_JOB_HOURS)}"
            )


def plan(config: "Config") -> dict[str, StudyPlan]:
    """Give the jobs of each study, by its name. A run past a limit is refused.

    This runs the user's functions, to try them and to see what they depend on.
    """
    studies = []
    for study in config.studies:
        shared = {key: getattr(study, key) or getattr(config, key) for key in _OVERRIDDEN}
        studies.append(with_traits(study.model_copy(update=shared)))
    if (points := sum(study.count_points() for study in studies)) > MAX_RUN_POINTS:
        raise InputError(
            f"the studies have {points} points, past the limit of {MAX_RUN_POINTS}. "
            "Split them over several runs."
        )
    plans: dict[str, StudyPlan] = {}
    for study in studies:
        plans[study.name] = _plan_study(study, config.seed)
        if (jobs := sum(len(one.jobs) for one in plans.values())) > MAX_JOBS:
            raise too_many_jobs(jobs)
    _check_times(plans.values(), config.max_cpu_hours)
    return plans


def run_job(study: Study | None, cache: PointCache, folder: Path, earlier: "Results") -> Part:
    """Compute the part of the job that the cache serves.

    `folder` holds the file that the job `needs`. Only a job that comes `after` others needs the
    study, and those jobs with their parts as `earlier`.
    """
    job = cache.job
    if job.after:
        part: Part = FURTHER.offer("run", "run")(study, job.spec, cache, earlier)
        return part
    if job.needs:
        return cache.run(job.spec, folder / f"{name_of(cache.kind, job.needs)}.npz")
    return cache.run(job.spec, *map(Path, job.records))


def merge(study: Study, results: "Results") -> "Tables":
    """Turn each job with its part into all of the study's tables, by their files' names."""
    kind = KINDS[study.kind]
    tables: Tables = kind.offer("summary", "merge")(study, results)
    if isinstance(study, StationaryStudy) and study.solve:
        tables["solution.csv"] = FURTHER.offer("solving", "solution_table")(study, results)
    if study.export:
        tables[f"../{study.export}"] = tables[f"{study.tables()[0]}.parquet"]
    probed = (job.probed for job, _ in results if job.probed)
    check_files(study.functions(), {k: v for one in probed for k, v in one.files.items()})
    return tables


def plot(kind: str, table: "Callable[[str], pd.DataFrame]", files: list[Path]) -> None:
    """Draw the figures that the files' stems name. `table` gives each table by its stem."""
    from blochtrack.support import style

    drawings = KINDS[kind].offer("figures", "FIGURES")
    with style.applied():
        for stem in dict.fromkeys(file.stem for file in files):
            style.save(drawings[stem](table), *(file for file in files if file.stem == stem))
