"""What the Snakemake rules ask about a run: its files, parameters and resources."""

import json
import math
import os
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from blochtrack.config import parse_config, read_yaml
from blochtrack.errors import InputError
from blochtrack.files import template
from blochtrack.studies.planning import StudyPlan, digest, plan_run, source_hash

SNAKEFILE = str(template() / "workflow" / "Snakefile")
LEAST_ETAS_FOR_MAP = 5
SHORT_SECONDS = 60  # a job below this is not worth a place of its own in a cluster's queue
_START_SECONDS = 1.0


def _duration(seconds: float) -> str:
    for unit, size in ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


class Run:
    """The validated config. Methods that take `wildcards` are the rules' functions."""

    def __init__(self, config: dict[str, Any], config_files: Iterable[object] = ()) -> None:
        try:
            for path in config_files:
                read_yaml(Path(str(path)))  # Snakemake has let duplicate keys pass
            parsed = parse_config(config)
            self.plans = plan_run(parsed)
        except InputError as error:
            # Snakemake would print any other exception with a traceback.
            raise SystemExit(f"Config error: {error}") from None
        # The rules' commands use this, so that jobs run in this environment whatever PATH says.
        # As a param, the path would rerun everything once the environment moved.
        os.environ["BLOCHTRACK_PYTHON"] = sys.executable
        self.results = Path(parsed.results).expanduser().as_posix()
        self.started = time.time()

    def overview(self) -> str:
        rows = [
            (name, plan.study.count_points() or len(plan.jobs), len(plan.jobs), plan.seconds)
            for name, plan in self.plans.items()
        ]
        names, points, jobs, seconds = zip(*rows, strict=True)
        width = max(map(len, (*names, "study")))
        lines = [f"{'study':{width}}  points   jobs  estimated CPU time"]
        for row in *rows, ("total", sum(points), sum(jobs), sum(seconds)):
            work = _duration(row[3] + row[2] * _START_SECONDS)
            lines.append(f"{row[0]:{width}}  {row[1]:6}  {row[2]:5}  {work}")
        return "\n".join(lines)

    def errors(self) -> str:
        """What this run's failed jobs said, which Snakemake's own report buries."""
        messages = [
            f"study '{name}': {line}"
            for name in self.plans
            for log in Path(self.results, name, "logs").glob("*.log")
            if log.stat().st_mtime >= self.started
            for line in log.read_text("utf-8", "replace").splitlines()
            if line.startswith("Error: ")
        ]
        return "\n".join(dict.fromkeys(messages))

    def names(self, kind: str | None) -> str:
        """A pattern for the wildcard `study` that matches the studies of one kind."""
        names = [name for name, plan in self.plans.items() if plan.study.kind == kind]
        return "|".join(map(re.escape, names)) or "(?!)"

    def name_of_claims(self) -> str:
        return next((n for n, plan in self.plans.items() if plan.study.kind == "claims"), "claims")

    def targets(self) -> list[str]:
        files = []
        for name, plan in self.plans.items():
            folder = f"{self.results}/{name}"
            files += [self._plan_file(plan), f"{folder}/summary.csv", f"{folder}/figure.png"]
            steps = ["merge", "plot"]
            if plan.study.kind == "windows" and len(plan.study.eta or []) >= LEAST_ETAS_FOR_MAP:
                files.append(f"{folder}/map.png")
                steps.append("map")
            if plan.study.kind == "claims":
                files.append(f"{self.results}/claims.csv")
                steps.append("export")
            files += [f"{folder}/logs/{step}.done" for step in steps]
        return files

    def _plan_file(self, plan: StudyPlan) -> str:
        name = digest(json.dumps(plan.description), list(plan.jobs), source_hash("merge"))
        return f"{self.results}/{plan.study.name}/parts/plan-{name}.json"

    def plan_file(self, wildcards: Any) -> str:
        return self._plan_file(self.plans[wildcards.study])

    def description(self, wildcards: Any) -> str:
        """Its keys are not sorted, since the order of a sweep's axes shapes the jobs."""
        return json.dumps(self.plans[wildcards.study].description)

    def parts(self, wildcards: Any) -> list[str]:
        folder = f"{self.results}/{wildcards.study}/parts"
        return [f"{folder}/{part}.parquet" for part in self.plans[wildcards.study].jobs]

    def spec(self, wildcards: Any) -> str:
        """One JSON string with sorted keys: the only params that Snakemake tracks well."""
        return json.dumps(self.plans[wildcards.study].jobs[wildcards.part].spec, sort_keys=True)

    def record_file(self, wildcards: Any) -> str:
        study: Any = self.plans[wildcards.study].study
        if study.record:
            return str(Path(study.record).expanduser().absolute())
        return (
            f"{self.results}/{study.name}/parts/simulated-{digest(self.simulation(wildcards))}.npz"
        )

    def simulation(self, wildcards: Any) -> str:
        """What a record study's simulated record depends on."""
        spec = next(iter(self.plans[wildcards.study].jobs.values())).spec
        fields = {key: spec[key] for key in ("setup", "initial", "simulate", "seed")}
        return json.dumps(fields | {"code": source_hash("simulate")}, sort_keys=True)

    def _simulated_values(self, wildcards: Any) -> float:
        study: Any = self.plans[wildcards.study].study
        return float(study.simulate.shots * study.simulate.t_max / study.simulate.dt * 9)

    def simulation_minutes(self, wildcards: Any, attempt: int) -> int:
        return math.ceil(5 + self._simulated_values(wildcards) / 1e8) * attempt

    def simulation_memory(self, wildcards: Any, attempt: int) -> int:
        return math.ceil(800 + self._simulated_values(wildcards) * 12e-6) * attempt

    def plotting(self, wildcards: Any) -> str:
        kind = self.plans[wildcards.study].study.kind
        return json.dumps({"code": source_hash("plot"), "kind": kind})

    def own_environment(self, wildcards: Any) -> None:
        """No rule has one. Planning imports blochtrack, so jobs must run the very same code."""

    def group(self, wildcards: Any) -> str | None:
        short = self.plans[wildcards.study].jobs[wildcards.part].seconds < SHORT_SECONDS
        return "short" if short else None

    def job_minutes(self, wildcards: Any, attempt: int) -> int:
        """Three times the estimate covers slower CPUs, and five minutes a cold compile."""
        seconds = self.plans[wildcards.study].jobs[wildcards.part].seconds
        return math.ceil(5 + 3 * seconds / 60) * attempt

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        return self.plans[wildcards.study].jobs[wildcards.part].megabytes * attempt

    def _rows(self, wildcards: Any) -> int:
        """Of the study's largest table."""
        study = self.plans[wildcards.study].study
        return study.count_points() * (50 if study.kind == "purification" else 1)

    def table_minutes(self, wildcards: Any, attempt: int) -> int:
        jobs = len(self.plans[wildcards.study].jobs)
        return math.ceil(5 + jobs / 500 + self._rows(wildcards) / 1e6) * attempt

    def table_memory(self, wildcards: Any, attempt: int) -> int:
        return (800 + self._rows(wildcards) // 1000) * attempt
