"""From a config to the jobs of a run. The Snakefile imports this, so it must stay light."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeAlias

from blochtrack import wording
from blochtrack.errors import InputError, located
from blochtrack.studies.config import STUDIES, Config, parse_study
from blochtrack.studies.further.plan import further_jobs
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.jobs.job import MAX_JOBS, Job, too_many_jobs
from blochtrack.studies.keys.own import OwnCodeStudy
from blochtrack.studies.keys.study import StationaryStudy, Study
from blochtrack.studies.kinds import FURTHER, KINDS, Kind
from blochtrack.studies.trials import try_functions
from blochtrack.user_code import Traits, UserFunction
from blochtrack.user_code.parameters import check_all_taken

Trial: TypeAlias = Callable[[OwnCodeStudy], dict[str, Traits]]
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
        modules = [self.kind.module("run")]
        if job.after:
            modules += [FURTHER.module("run"), self.kind.module("summary")]
        code = source_hash(*modules)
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
        if isinstance(self.study, StationaryStudy):
            further = list(further_jobs(self.study, self.description, jobs))
            jobs |= {self.name_of(job): job for job in further}
        return jobs

    @cached_property
    def preparations(self) -> dict[str, Job]:
        """The jobs that others need, by their files' names."""
        needed = {id(job.needs): job.needs for job in self.jobs.values() if job.needs}
        return {self.name_of(job): job for job in needed.values()}

    @property
    def reads_files(self) -> bool:
        return any(job.inputs for job in self.jobs.values())

    @property
    def seconds(self) -> float:
        return sum(job.seconds for job in (self.jobs | self.preparations).values())

    @cached_property
    def description(self) -> dict[str, Any]:
        """What merging needs to make this plan again, and what the tables record."""
        study = self.study.model_dump(mode="json", exclude_none=True)
        code = {
            function.label: {"digest": function.digest, "takes": function.traits.takes}
            for function in self.functions
        }
        return {"study": study, "seed": self.seed} | ({"code": code} if code else {})

    @property
    def functions(self) -> list[UserFunction]:
        return self.study.functions() if isinstance(self.study, OwnCodeStudy) else []

    @classmethod
    def described(cls, description: dict[str, Any]) -> Self:
        """Make the plan again, with the code that was submitted. No user's file is read."""
        pinned = {
            label: UserFunction(label, code["digest"], traits=Traits(tuple(code["takes"])))
            for label, code in description.get("code", {}).items()
        }
        given = dict(description["study"])
        for key in getattr(STUDIES.get(given.get("kind", "")), "function_keys", ()):
            if isinstance(given[key], list):
                given[key] = [pinned.get(label, label) for label in given[key]]
            else:
                given[key] = pinned[given[key]]
        return cls(parse_study(given), description["seed"])


def _completed(study: Study, config: Config, trial: Trial) -> Study:
    shared = {key: getattr(study, key) or getattr(config, key) for key in _OVERRIDDEN}
    study = study.model_copy(update=shared)
    if not isinstance(study, OwnCodeStudy):
        return study
    if not study.functions():
        with located(f"study '{study.name}'"):
            check_all_taken(study.parameters, [])
        return study
    return study.knowing(trial(study))


def plan_run(config: Config, trial: Trial = try_functions) -> dict[str, StudyPlan]:
    """The plan of each study, by name. A run past a limit is refused."""
    studies = [_completed(study, config, trial) for study in config.studies]
    if (points := sum(study.count_points() for study in studies)) > MAX_RUN_POINTS:
        raise InputError(
            f"the studies have {points} points, past the limit of {MAX_RUN_POINTS}. "
            "Split them over several runs."
        )
    plans: dict[str, StudyPlan] = {}
    for study in studies:
        plans[study.name] = StudyPlan(study, config.seed)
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
