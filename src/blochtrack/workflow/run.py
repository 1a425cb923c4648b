"""What the Snakemake rules ask about a run: its files, parameters and resources."""

import math
import os
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from blochtrack.config.loader import read_yaml
from blochtrack.errors import InputError
from blochtrack.studies.config import parse_config
from blochtrack.workflow.schedule import Entry, Scheduled, schedule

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
            planned = schedule(parse_config(config))
        except InputError as error:
            # Snakemake would print any other exception with a traceback.
            raise SystemExit(f"Config error: {error}") from None
        # The rules' commands use this, so that jobs run in this environment whatever PATH says.
        # As a param, the path would rerun everything once the environment moved.
        os.environ["BLOCHTRACK_PYTHON"] = sys.executable
        self.results, self.studies = planned.results, planned.studies
        self.started = time.time()

    def overview(self) -> str:
        rows = [
            (
                name,
                s.points,
                len(s.jobs),
                sum(j.seconds for j in (s.jobs | s.preparations).values()),
            )
            for name, s in self.studies.items()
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
            for name in self.studies
            for log in Path(self.results, name, "logs").glob("*.log")
            if log.stat().st_mtime >= self.started
            for line in log.read_text("utf-8", "replace").splitlines()
            if line.startswith("Error: ")
        ]
        return "\n".join(dict.fromkeys(messages))

    def names(self, kind: str | None) -> str:
        """A pattern for the wildcard `study` that matches the studies of one kind."""
        return "|".join(map(re.escape, self.of_kind(kind))) or "(?!)"

    def of_kind(self, kind: str | None) -> list[str]:
        return [name for name, study in self.studies.items() if study.kind == kind]

    def targets(self) -> list[str]:
        return [file for study in self.studies.values() for file in study.targets]

    def study(self, wildcards: Any) -> Scheduled:
        return self.studies[wildcards.study]

    def job(self, wildcards: Any) -> Entry:
        study = self.study(wildcards)
        return study.jobs.get(wildcards.part) or study.preparations[wildcards.part]

    def parts(self, wildcards: Any) -> list[str]:
        folder = f"{self.results}/{wildcards.study}/parts"
        return [f"{folder}/{part}.parquet" for part in self.study(wildcards).jobs]

    def own_environment(self, wildcards: Any) -> None:
        """No rule has one. Planning imports blochtrack, so jobs must run the very same code."""

    def group(self, wildcards: Any) -> str | None:
        return "short" if self.job(wildcards).seconds < SHORT_SECONDS else None

    def job_minutes(self, wildcards: Any, attempt: int) -> int:
        """Three times the estimate covers slower CPUs, and five minutes a cold compile."""
        return math.ceil(5 + 3 * self.job(wildcards).seconds / 60) * attempt

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        return self.job(wildcards).megabytes * attempt

    def table_minutes(self, wildcards: Any, attempt: int) -> int:
        study = self.study(wildcards)
        return math.ceil(5 + len(study.jobs) / 500 + study.rows / 1e6) * attempt

    def table_memory(self, wildcards: Any, attempt: int) -> int:
        return (800 + self.study(wildcards).rows // 1000) * attempt
