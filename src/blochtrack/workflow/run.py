"""What the Snakemake rules ask about a run: its files, parameters and resources."""

import itertools
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

from blochtrack import kernels
from blochtrack.errors import InputError
from blochtrack.files import replacing
from blochtrack.studies.config import parse_config
from blochtrack.studies.jobs.code_hash import digest
from blochtrack.workflow import display
from blochtrack.workflow.schedule import Entry, Schedule, Scheduled, schedule
from blochtrack.workflow.settings import typed_config

SHORT_SECONDS = 60  # a job below this is not worth a place of its own in a cluster's queue
_NUMBERS = itertools.count()  # a workflow may load this one as several modules


def _submit(planned: Schedule) -> str:
    """A file that no later run changes."""
    content = planned.model_dump_json()
    path = Path(".snakemake", "blochtrack", f"run-{digest(content)}.json").absolute()
    with replacing(path) as temporary:
        temporary.write_text(content, "utf-8")
    return str(path)


class Run:
    """The planned run. Methods that take `wildcards` are the rules' functions.

    A cluster job reads the Snakefile again when it starts, by when the config may have changed.
    So it takes the schedule from the file that the environment variable `variable` names.
    """

    def __init__(self, config: dict[str, Any], workflow: Any, default: str | None) -> None:
        self.variable, self.started = f"BLOCHTRACK_SCHEDULE_{next(_NUMBERS)}", time.time()
        submitted = "" if workflow.is_main_process else os.environ.get(self.variable, "")
        try:
            if submitted and Path(submitted).is_file():
                self.schedule = Schedule.model_validate_json(Path(submitted).read_bytes())
            else:
                config.update(typed_config(config, workflow, default))
                self.schedule = schedule(parse_config(config))
        except InputError as error:
            # Snakemake would print any other exception with a traceback.
            raise SystemExit(f"Config error: {error}") from None
        self.results, self.studies = self.schedule.results, self.schedule.studies
        # The rules' commands use this, so that jobs run in this environment whatever PATH says.
        # As a param, the path would rerun everything once the environment moved.
        os.environ["BLOCHTRACK_PYTHON"] = sys.executable
        os.environ[self.variable] = submitted
        if workflow.is_main_process:
            self._start(workflow)

    def _start(self, workflow: Any) -> None:
        try:
            if not workflow.output_settings.dryrun:
                kernels.require_compiler(os.environ.get("NUMBA_DISABLE_JIT"))
                os.environ[self.variable] = _submit(self.schedule)
        except InputError as error:
            raise SystemExit(f"Error: {error}") from None
        display.attach(self.schedule, workflow)

    def failures(self) -> str:
        return display.failures(self.schedule, self.started)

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

    def job_priority(self, wildcards: Any) -> float:
        """The longest first, so that no core waits at the end. Other steps have the priority 1."""
        seconds = self.job(wildcards).seconds
        return seconds / (seconds + 60)

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        return self.job(wildcards).megabytes * attempt

    def table_minutes(self, wildcards: Any, attempt: int) -> int:
        study = self.study(wildcards)
        return math.ceil(5 + len(study.jobs) / 500 + study.rows / 1e6) * attempt

    def table_memory(self, wildcards: Any, attempt: int) -> int:
        return (800 + self.study(wildcards).rows // 1000) * attempt
