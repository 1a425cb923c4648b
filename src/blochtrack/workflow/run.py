"""What the Snakemake rules ask about a run: its files and resources."""

import atexit
import itertools
import json
import logging
import math
import os
import pickle
import re
import subprocess
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from blochtrack import __version__
from blochtrack.qubit import kernels
from blochtrack.support.errors import InputError
from blochtrack.support.files import replacing
from blochtrack.sweep.config.top_level import Config, parse_config
from blochtrack.workflow import display, freshness, slurm
from blochtrack.workflow.schedule import (
    VARIABLE,
    Bundle,
    Schedule,
    ScheduledStudy,
    make_schedule,
    results_folder,
)
from blochtrack.workflow.settings import typed_config

SHORT_SECONDS = 60  # a job below this is not worth a place of its own in a cluster's queue
_FIGURE_SECONDS = 1  # for each file
_NUMBERS = itertools.count()  # a workflow may load this one as several modules
_JOB_RULES = {"record": "track_record", "fit": "fit_record", "readout": "read_out"}


def job_rule(kind: str) -> str:
    return _JOB_RULES.get(kind, f"simulate_{kind}")


def _schedule_apart(given: dict[str, Any], config: Config, results: Path, file: Path) -> Schedule:
    """Plan in a process like a job's, since that runs the user's functions."""
    functions = [function for study in config.studies for function in study.functions()]
    for function in (function for function in functions if not function.code.script):
        raise InputError(
            f"a job cannot be handed the function {function}. Put it in a file and name it as "
            "FILE.py:NAME, or call blochtrack.run_study."
        )
    command = "-m", "blochtrack.workflow.command", "plan", os.devnull, str(results), str(file)
    done = subprocess.run(
        [sys.executable, "-P", *command], input=pickle.dumps(given), stdout=subprocess.DEVNULL
    )
    if not file.exists():
        names = ", ".join(dict.fromkeys(function.label for function in functions))
        raise InputError(
            f"the process that tried {names} ended with the code {done.returncode}. If it gave no "
            "reason above, the code crashed or ran out of memory."
        )
    if isinstance(planned := json.loads(file.read_text("utf-8")), str):
        raise InputError(planned)
    return Schedule.model_validate(planned)


class Run:
    """The planned run. Methods that take `wildcards` are the rules' functions.

    Jobs take the schedule from the file that the environment variable `variable` names. So does a
    cluster job when it reads the Snakefile again, by when the config may have changed.
    """

    def __init__(
        self, config: dict[str, Any], workflow: Any, logger: logging.Logger, default: str
    ) -> None:
        self.variable = f"{VARIABLE}{next(_NUMBERS)}"
        self.logger = logger
        self.started = time.time()
        self.has_storage = bool(workflow.storage_settings.default_storage_provider)
        self.config: Config | None = None
        # Jobs run in this environment, whatever PATH says.
        os.environ["BLOCHTRACK_PYTHON"] = sys.executable
        submitted = Path(os.environ.get(self.variable, ""))
        if submitted.is_file() and not workflow.is_main_process:
            schedule = Schedule.model_validate_json(submitted.read_bytes())
            self.results, self.studies = schedule.results, schedule.studies
            return
        try:
            config.update(typed_config(config, workflow, default))
            self.given, self.config = config, parse_config(config)
        except InputError as error:
            # Snakemake would print any other exception with a traceback.
            raise SystemExit(f"Config error: {error}") from None
        self.results = results_folder(self.config)

    def plan(self, part: str, exists: Callable[[str], bool]) -> None:
        """`part` is the pattern of a rule's output, which shows where the results really lie."""
        self.folder = Path(part).parents[2]
        if not self.config:
            return
        file = (freshness.STATE / f"schedule-{uuid.uuid4().hex}.json").absolute()
        atexit.register(file.unlink, missing_ok=True)
        try:
            kernels.require_compiler(os.environ.get("NUMBA_DISABLE_JIT"))
            if any(study.functions() for study in self.config.studies):
                schedule = _schedule_apart(self.given, self.config, self.folder, file)
            else:
                schedule = make_schedule(self.config, self.folder)
            self.studies = schedule.studies
            notices = [self._look_at_tables(study, exists) for study in self.config.studies]
            with replacing(file, sync=False) as temporary:
                temporary.write_text(schedule.model_dump_json(), "utf-8")
            slurm.wrap_queries(freshness.STATE.absolute())
        except InputError as error:
            raise SystemExit(f"Config error: {error}") from None
        os.environ[self.variable] = str(file)
        display.show_plan(self.logger, self.studies, notices, job_rule)
        if all(map(freshness.answer_of, self.studies.values())):
            self.report_answers()  # Snakemake calls no handler if it has nothing to do

    def _look_at_tables(self, config: Any, exists: Callable[[str], bool]) -> str:
        """Demand a merge unless the study's tables are current. Give a note if it replaces any."""
        study, folder = self.studies[config.name], self.folder / config.name
        study.trigger = str(freshness.trigger_of(study, folder))
        if self.has_storage:  # the files are then far away
            for file, bundle in study.bundles.items():
                bundle.was_there = exists(self.path(config.name, f"parts/{file}"))
            has_tables = exists(self.path(config.name, study.table_files[0]))
            is_current = has_tables and bool(freshness.answer_of(study))
        else:
            is_current = freshness.has_tables_of_its_plan(study, folder)
        if not is_current:
            freshness.demand_merge(study)
        if is_current or not any(folder.glob("*.parquet")):
            return ""
        from blochtrack.sweep.folder import (
            obsolete_files,  # with pyarrow
            replacement_notice,  # with pyarrow
        )

        study.obsolete = obsolete_files(config, folder)
        return replacement_notice(config, folder)

    def report_answers(self) -> None:
        lines = []
        for name, study in self.studies.items():
            if answer := freshness.answer_of(study):
                shown = self.folder / name / "summary.csv"
                figure = shown.with_name("figure.png")
                if self.has_storage:
                    shown = Path(self.path(name, figure.name))
                elif figure.exists() and shown.exists():
                    shown = max(figure, shown, key=lambda path: path.stat().st_mtime_ns)
                lines += ["", f"{name}: {shown}", *(f"  {line}" for line in answer)]
        display.show(self.logger, "\n".join(lines))

    def report_failures(self) -> None:
        folders = [self.folder / name for name in self.studies]
        display.show(self.logger, display.failures(folders, self.started))

    def path(self, study: str, file: str) -> str:
        return f"{self.results}/{os.path.normpath(Path(study, file))}"

    def names_of(self, kind: str) -> str:
        """A pattern for the wildcard `study` that matches the studies of one kind."""
        return "|".join(re.escape(name) for name, one in self.studies.items() if one.kind == kind)

    def targets(self) -> list[str]:
        return [
            self.path(name, file)
            for name, study in self.studies.items()
            for file in study.table_files + study.figure_files
        ]

    def provenance(self, study: ScheduledStudy) -> Callable[..., str]:
        """Say, for the report, what a study's results were made from.

        As a plain param, Snakemake would take its braces for wildcards.
        """
        description = {"package_version": __version__} | json.loads(study.description)
        return lambda wildcards: json.dumps(description, ensure_ascii=False)

    def bundle(self, wildcards: Any) -> Bundle:
        bundles = self.studies[wildcards.study].bundles
        return bundles.get(f"{wildcards.part}.parquet") or bundles[f"{wildcards.part}.npz"]

    def earlier_parts(self, wildcards: Any) -> list[str]:
        return [self.path(wildcards.study, f"parts/{f}") for f in self.bundle(wildcards).inputs]

    def records(self, wildcards: Any) -> list[str]:
        """Snakemake expands {wildcards} and <variables> in an input, which must be readable."""
        records = self.bundle(wildcards).records
        return [r for r in records if not set(r) & set("{}<") and os.access(r, os.R_OK)]

    def group(self, wildcards: Any) -> str | None:
        """Further jobs wait for others, so sharing their group could make a cycle."""
        bundle = self.bundle(wildcards)
        if bundle.expected_seconds >= SHORT_SECONDS:
            return None
        return "further" if bundle.step == "further" else "short"

    def job_minutes(self, wildcards: Any, attempt: int) -> int:
        """Three times the estimate covers slower CPUs, and the rest a start with compiling.

        Snakemake adds up the minutes of a group, whose members share their compiling.
        """
        seconds = self.bundle(wildcards).expected_seconds
        return math.ceil((1.5 if seconds < SHORT_SECONDS else 5) + 3 * seconds / 60) * attempt

    def job_priority(self, wildcards: Any) -> float:
        """The longest first, so that no core waits at the end. Other steps have the priority 1.

        The figures that wait for a job count too, so that they are drawn while others simulate.
        """
        figures = len(self.studies[wildcards.study].figure_files)
        seconds = self.bundle(wildcards).expected_seconds + _FIGURE_SECONDS * figures
        return seconds / (seconds + 60)

    def job_memory(self, wildcards: Any, attempt: int) -> int:
        return self.bundle(wildcards).megabytes * attempt

    def table_resources(self, study: ScheduledStudy) -> dict[str, Callable[..., int]]:
        minutes = math.ceil(5 + len(study.bundles) / 500 + study.rows / 1e6)
        return {
            "mem_mb": lambda wildcards, attempt: (800 + study.rows // 1000) * attempt,
            "runtime": lambda wildcards, attempt: minutes * attempt,
        }
