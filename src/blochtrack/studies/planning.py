"""From a config to the jobs of a run. The Snakefile imports this, so it must stay light."""

import hashlib
import json
import math
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import blochtrack
from blochtrack.config.studies import AnyStudy, Config
from blochtrack.errors import InputError, located
from blochtrack.studies.jobs import MAX_JOBS, Job, too_many_jobs

MAX_JOB_HOURS = 24
MAX_RUN_POINTS = 200_000


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


@cache
def source_hash(purpose: str) -> str:
    """Of the code that a step depends on, since Snakemake does not notice edits to a package."""
    root = Path(blochtrack.__file__).parent

    def purpose_of(path: Path) -> str:
        if path.parts[0] == "figures":
            return "plot"
        if path.parts[0] == "records":
            return "record"
        if path.parts[0] in ("commands", "config", "template", "cli.py", "workflow.py"):
            return ""
        return (
            "merge"
            if path.stem in ("summary", "merging", "statements", "verdicts", "intervals")
            else "simulate"
        )

    paths = sorted(path.relative_to(root) for path in root.rglob("*.py"))
    return digest([(root / p).read_text("utf-8") for p in paths if purpose_of(p) == purpose])


@dataclass
class StudyPlan:
    study: AnyStudy  # with its target_stderr filled in
    seed: int

    @cached_property
    def jobs(self) -> dict[str, Job]:
        """By their parts' names, which hash the job and the code, so that no part is stale."""
        kind = self.study.kind
        code = [source_hash("simulate"), source_hash("record") if kind == "record" else ""]
        plan, jobs = import_module(f"blochtrack.studies.{kind}.plan").plan, {}
        with located(f"study '{self.study.name}'"):
            for count, job in enumerate(plan(self.study, self.seed), 1):
                if count > MAX_JOBS:
                    raise too_many_jobs(count)
                jobs[f"{job.stem}-{digest(job.spec, job.labels, code)}"] = job
        return jobs

    @property
    def seconds(self) -> float:
        return sum(job.seconds for job in self.jobs.values())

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
        target = {"target_stderr": study.target_stderr or config.target_stderr}
        plans[study.name] = StudyPlan(study.model_copy(update=target), config.seed)
        if (jobs := sum(len(plan.jobs) for plan in plans.values())) > MAX_JOBS:
            raise too_many_jobs(jobs)
    hours = sum(plan.seconds for plan in plans.values()) / 3600
    if hours > config.max_cpu_hours:
        dearest = max(plans.values(), key=lambda plan: plan.seconds).study
        raise InputError(
            f"study '{dearest.name}': with target_stderr = {dearest.target_stderr:g} the run needs "
            f"about {hours:.3g} CPU hours, past the limit of {config.max_cpu_hours:g}. Raise "
            "target_stderr (half the error costs about six times the work), check that all times "
            "are in one unit, or raise max_cpu_hours."
        )
    for name, plan in plans.items():
        longest = max(job.seconds for job in plan.jobs.values()) / 3600
        if longest > MAX_JOB_HOURS:
            shards = math.ceil(getattr(plan.study, "shards", 1) * longest / MAX_JOB_HOURS * 1.2)
            raise InputError(
                f"study '{name}': one job needs about {longest:.3g} hours, past the limit of "
                f"{MAX_JOB_HOURS}. Set shards to {shards} or more, or raise target_stderr."
            )
    return plans
