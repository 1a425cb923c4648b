"""What the Snakemake rules ask about a run: its files, parameters and resources."""

import itertools
import json
import math
import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from blochtrack import __version__, kernels
from blochtrack.errors import InputError
from blochtrack.files import replacing
from blochtrack.studies.config import parse_config
from blochtrack.studies.jobs.code_hash import digest
from blochtrack.studies.kept import ANEW
from blochtrack.studies.kinds import FURTHER
from blochtrack.workflow import backups, display, groups, shortcuts, slurm
from blochtrack.workflow.schedule import Entry, Schedule, Scheduled, schedule
from blochtrack.workflow.settings import is_forced, typed_config

SHORT_SECONDS = 60  # a job below this is not worth a place of its own in a cluster's queue
_START_SECONDS, _FIGURE_SECONDS = 1, 2
_FEW_BYTES = 16  # as an editor leaves of an emptied file
_NUMBERS = itertools.count()  # a workflow may load this one as several modules


def _minutes(jobs: Sequence[Entry], attempt: int) -> int:
    """Three times the estimate covers slower CPUs, and five minutes a cold compile."""
    return math.ceil(5 + 3 * sum(job.seconds + _START_SECONDS for job in jobs) / 60) * attempt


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
        self.has_storage = bool(workflow.storage_settings.default_storage_provider)
        submitted = "" if workflow.is_main_process else os.environ.get(self.variable, "")
        try:
            if submitted and Path(submitted).is_file():
                self.schedule = Schedule.model_validate_json(Path(submitted).read_bytes())
            else:
                config.update(typed_config(config, workflow, default))
                self.schedule = schedule(parse_config(config), is_forced())
            self.results, self.studies = self.schedule.results, self.schedule.studies
            backups.spare(self.results, self.targets())
        except InputError as error:
            # Snakemake would print any other exception with a traceback.
            raise SystemExit(f"Config error: {error}") from None
        # The rules' commands use this, so that jobs run in this environment whatever PATH says.
        # As a param, the path would rerun everything once the environment moved.
        os.environ["BLOCHTRACK_PYTHON"] = sys.executable
        os.environ[ANEW] = "1" * self.schedule.is_anew
        os.environ[self.variable] = submitted
        if workflow.is_main_process:
            self._start(workflow)

    def _start(self, workflow: Any) -> None:
        try:
            if not workflow.output_settings.dryrun:
                kernels.require_compiler(os.environ.get("NUMBA_DISABLE_JIT"))
                os.environ[self.variable] = _submit(self.schedule)
                self._forget_emptied()
                slurm.wrap_queries(Path(".snakemake", "blochtrack").absolute())
        except InputError as error:
            raise SystemExit(f"Error: {error}") from None
        if any(word.partition("=")[0] == "--report" for word in sys.argv):
            self._warn_of_studies_never_run()
        shortcuts.spare_pandas()
        groups.take_minutes_from(self.group_minutes)
        display.attach(self.schedule, workflow)

    def _forget_emptied(self) -> None:
        """Remove each result that has nothing left in it, so that it is made again."""
        for path in (Path(file) for file in self.targets() if not file.endswith(".done")):
            with suppress(OSError):
                if path.stat().st_size < _FEW_BYTES and not path.read_bytes().strip():
                    path.unlink()

    def _warn_of_studies_never_run(self) -> None:
        """A report runs nothing, and Snakemake would only name a file that it lacks."""
        missing = [name for name, s in self.studies.items() if not Path(s.plan_file).exists()]
        if missing and not self.has_storage and "--report-after-run" not in sys.argv:
            print(
                f"Note: a report needs finished studies, and {', '.join(missing)} in this config "
                "had no run. Give the report the same --configfile as the run, or run first.",
                file=sys.stderr,
            )

    def report_failures(self) -> None:
        if text := display.failures(self.schedule, self.started):
            print(text, file=sys.stderr)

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

    def files(self, wildcards: Any, input: list[str]) -> list[str]:
        """What the job reads. A watched file is named as Snakemake does, with a module's prefix."""
        job = self.job(wildcards)
        watched = dict(zip(job.inputs, input, strict=True))
        return [watched.get(path, path) for path in job.paths]

    def parts(self, wildcards: Any) -> list[str]:
        folder = f"{self.results}/{wildcards.study}/parts"
        return [f"{folder}/{part}.parquet" for part in self.study(wildcards).jobs]

    def provenance(self, wildcards: Any) -> str:
        """Say, for the report, what a study's results were made from."""
        description = json.loads(self.study(wildcards).description)
        return json.dumps({"package_version": __version__} | description, ensure_ascii=False)

    def own_environment(self, wildcards: Any) -> None:
        """No rule has one. Planning imports blochtrack, so jobs must run the very same code."""

    def group(self, wildcards: Any) -> str | None:
        """Further jobs wait for others, so sharing their group could make a cycle."""
        job = self.job(wildcards)
        if job.seconds >= SHORT_SECONDS:
            return None
        return FURTHER.name if job.runner == FURTHER.name else "short"

    def job_minutes(self, wildcards: Any, attempt: int) -> int:
        return _minutes([self.job(wildcards)], attempt)

    def group_minutes(self, members: Sequence[Any]) -> int | None:
        """Give the time of a group of Snakemake's jobs, unless the user has set that of one."""
        try:
            jobs = [self.job(member.wildcards) for member in members]
        except (AttributeError, KeyError):  # another workflow's
            return None
        attempt = max(member.attempt for member in members)
        asked = [member.resources.get("runtime") for member in members]
        return _minutes(jobs, attempt) if asked == [_minutes([j], attempt) for j in jobs] else None

    def job_priority(self, wildcards: Any) -> float:
        """The longest first, so that no core waits at the end. Other steps have the priority 1.

        The figures that wait for a job count too, so that they are drawn while others simulate.
        """
        figures = sum(file.endswith(".png") for file in self.study(wildcards).targets)
        seconds = self.job(wildcards).seconds + _FIGURE_SECONDS * figures
        return seconds / (seconds + 60)

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        return self.job(wildcards).megabytes * attempt

    def table_minutes(self, wildcards: Any, attempt: int) -> int:
        study = self.study(wildcards)
        return math.ceil(5 + len(study.jobs) / 500 + study.rows / 1e6) * attempt

    def table_memory(self, wildcards: Any, attempt: int) -> int:
        return (800 + self.study(wildcards).rows // 1000) * attempt
