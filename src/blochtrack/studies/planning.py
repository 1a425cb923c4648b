"""From a config to the jobs of a run. The Snakefile imports this, so it must stay light."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from blochtrack import wording
from blochtrack.errors import InputError, located
from blochtrack.studies.config import Config
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.jobs.job import MAX_JOBS, Job, too_many_jobs
from blochtrack.studies.keys.study import Study
from blochtrack.studies.kinds import KINDS, Kind

MAX_JOB_HOURS = 24
MAX_RUN_POINTS = 200_000
_OVERRIDDEN = "target_stderr", "time_unit"  # the top level's, unless a study has its own


@dataclass
class StudyPlan:
    study: Study  # with the top level's keys filled in
    seed: int

    @property
    def kind(self) -> Kind:
        return KINDS[self.study.kind]

    def name_of(self, job: Job) -> str:
        """It hashes the job and the code, so that no file of that name is stale."""
        code = source_hash(self.kind.module("run"))
        return f"{job.stem}-{digest(self.kind.name, job.spec.to_json(), job.labels, code)}"

    @cached_property
    def jobs(self) -> dict[str, Job]:
        """By their parts' names."""
        plan, jobs = self.kind.offer("plan", "plan"), {}
        with located(f"study '{self.study.name}'"):
            for count, job in enumerate(plan(self.study, self.seed), 1):
                if count > MAX_JOBS:
                    raise too_many_jobs(count)
                jobs[self.name_of(job)] = job
        return jobs

    @cached_property
    def preparations(self) -> dict[str, Job]:
        """The jobs that others need, by their files' names."""
        needed = {id(job.needs): job.needs for job in self.jobs.values() if job.needs}
        return {self.name_of(job): job for job in needed.values()}

    @property
    def seconds(self) -> float:
        return sum(job.seconds for job in (self.jobs | self.preparations).values())

    @cached_property
    def description(self) -> dict[str, Any]:
        """What merging needs to make this plan again, and what the tables record."""
        study = self.study.model_dump(mode="json", exclude_none=True)
        return {"study": study, "seed": self.seed}


def plan_run(config: Config) -> dict[str, StudyPlan]:
    """The plan of each study, by name. A run past a limit is refused."""
    if (points := sum(study.count_points() for study in config.studies)) > MAX_RUN_POINTS:
        raise InputError(
            f"the studies have {points} points, past the limit of {MAX_RUN_POINTS}. "
            "Split them over several runs."
        )
    plans: dict[str, StudyPlan] = {}
    for study in config.studies:
        shared = {key: getattr(study, key) or getattr(config, key) for key in _OVERRIDDEN}
        plans[study.name] = StudyPlan(study.model_copy(update=shared), config.seed)
        if (jobs := sum(len(plan.jobs) for plan in plans.values())) > MAX_JOBS:
            raise too_many_jobs(jobs)
    hours = sum(plan.seconds for plan in plans.values()) / 3600
    if hours > config.max_cpu_hours:
        dearest = max(plans.values(), key=lambda plan: plan.seconds).study
        raise InputError(
            f"study '{dearest.name}': the run needs about "
            f"{wording.past(hours, 'CPU hours', config.max_cpu_hours)}. Are all times in one unit? "
            f"If so, {dearest.how_to_save_work()}, or raise max_cpu_hours."
        )
    for name, plan in plans.items():
        longest = max(job.seconds for job in (plan.jobs | plan.preparations).values()) / 3600
        if longest > MAX_JOB_HOURS:
            raise InputError(
                f"study '{name}': one job needs about "
                f"{wording.past(longest, 'hours', MAX_JOB_HOURS)}. Are all times in one unit? "
                f"{plan.study.how_to_split(longest / MAX_JOB_HOURS)}"
            )
    return plans
