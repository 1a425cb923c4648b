"""What a run shows: its plan, its progress, and each study's answer.

Snakemake's `quiet` also hides failed jobs and has no bar. A logger plugin must be chosen before the
Snakefile is read, by a profile that users' folders and their own cluster profiles lack. So this is
a filter on Snakemake's terminal handler. The log file stays complete. It reads Snakemake's
internals, and steps aside for Snakemake's own output if they have changed.
"""

import atexit
import csv
import json
import logging
import re
import signal
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from blochtrack.studies.closing import closing
from blochtrack.wording import counted, duration
from blochtrack.workflow import shortcuts
from blochtrack.workflow.forecast import Forecast
from blochtrack.workflow.schedule import Schedule, Scheduled

_START_SECONDS = 1.0  # of any job
_TICK_SECONDS = 1.0
_LINES, _QUIET_SECONDS = 10, 600  # off a terminal, a line for each tenth or after that long
_ROUTINE = "workflow_started", "run_info", "resources_info"
_WORKING = "Assuming unrestricted", "Building DAG", "Using shell", "Conda env", "Group jobs"
_CHANGED = AttributeError, LookupError, TypeError  # what a Snakemake with other internals raises
_ERROR = re.compile(r"^Error: .*(?:\n  .*)*", re.MULTILINE)  # with the lines of a user's code
_INTERRUPTED = """\
Stopped. The jobs that have finished are kept in {}.
Run the same command again to go on from there."""


def _work(study: Scheduled) -> tuple[float, ...]:
    """Give the points, jobs and seconds in all, and then those that are left."""
    left = [job for job in (study.jobs | study.preparations).values() if not job.is_done]
    jobs, seconds = len(study.jobs | study.preparations), sum(job.seconds for job in left)
    return study.points, jobs, study.seconds, study.points_left, len(left), seconds


def overview(schedule: Schedule) -> str:
    work = {name: _work(study) for name, study in schedule.studies.items()}
    total = tuple(map(sum, zip(*work.values(), strict=True)))
    width = max(map(len, (*work, "study")))

    def cells(points: float, jobs: float, seconds: float) -> str:
        return f"{points:6}  {jobs:5}  {duration(seconds + jobs * _START_SECONDS):>8}"

    lines = [f"{'study':{width}}  points   jobs  CPU time  |  left: points   jobs  CPU time"]
    for name, row in *work.items(), ("total", total):
        lines.append(f"{name:{width}}  {cells(*row[:3])}  |        {cells(*row[3:])}")
    notices = [f"Note: {study.notice}" for study in schedule.studies.values() if study.notice]
    return "\n".join(lines + notices)


def _among(asked: Iterable[Any], path: Path) -> Any:
    """Find Snakemake's file for a result, which has a longer path if it goes to a storage."""
    stored = (f for f in asked if f.is_storage and f.endswith(f"/{path.as_posix().lstrip('/')}"))
    return next((file for file in asked if file == str(path)), None) or next(stored, None)


def _rows(file: Any) -> list[Any]:
    if file and file.is_storage and not Path(file).exists():
        with suppress(Exception):  # whatever the provider raises
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            file.storage_object.retrieve_object()
    if not (file and Path(file).exists()):
        return []
    with Path(file).open(encoding="utf-8", newline="") as text:
        return list(csv.DictReader(text))


def answers(schedule: Schedule, asked: list[Any]) -> str:
    """Of the studies whose summary is among the files that the run was `asked` for."""
    lines, shown = [], ("summary.csv", "solution.csv", "figure.png")
    asked = [file for file in asked if file.endswith(shown)]
    for name, study in schedule.studies.items():
        summary, solution, figure = (_among(asked, Path(schedule.results, name, f)) for f in shown)
        if rows := _rows(summary):
            keys, file = json.loads(study.description)["study"], figure or summary
            lines += ["", f"{name}: {file.storage_object.print_query if file.is_storage else file}"]
            lines += [f"  {line}" for line in closing(keys, rows, _rows(solution))]
    return "\n".join(lines)


def failures(schedule: Schedule, since: float) -> str:
    """What this run's failed jobs said, which Snakemake's own report buries."""
    messages = {
        f"study '{name}': {line}": log
        for name in schedule.studies
        for log in Path(schedule.results, name, "logs").glob("*.log")
        if log.stat().st_mtime >= since
        for line in _ERROR.findall(log.read_text("utf-8", "replace"))
    }
    return "\n".join(f"{message}\n  log: {log}" for message, log in messages.items())


class Display(logging.Filter):
    """`terse` replaces the messages about each job by the progress of all."""

    def __init__(self, schedule: Schedule, workflow: Any, terse: bool) -> None:
        super().__init__()
        self.schedule, self.workflow, self.terse = schedule, workflow, terse
        self.forecast = Forecast({})
        self.started = self.shown = self.share = self.overrun = 0.0
        self.bar: Any = None
        self.is_interrupted = self.is_broken = self.is_ticking = False
        self.lock = threading.RLock()  # Snakemake's threads and the ticker all draw
        self.on_terminal = sys.stderr.isatty()  # once the bar runs, stderr is its proxy

    def filter(self, record: logging.LogRecord) -> bool:
        if self.is_interrupted or self.is_broken:
            return self.is_broken
        try:
            with self.lock:
                return self._passes(record)
        except _CHANGED:
            self.is_broken = True
            self._hide_bar()
            return True

    def interrupt(self, number: int, frame: Any) -> None:
        """On Ctrl-C. What Snakemake then says of the jobs that it stops is no news."""
        if self.terse and not self.is_interrupted:
            self.is_interrupted = True
            self._hide_bar()
            print(_INTERRUPTED.format(self.schedule.results), file=sys.stderr, flush=True)
        signal.default_int_handler(number, frame)

    def _passes(self, record: logging.LogRecord) -> bool:
        event, text = getattr(record, "event", None), str(record.msg)
        if record.levelno > logging.INFO:
            self._hide_bar()
            return True
        if event == "run_info":
            self._start()
        elif event == "job_info":
            self.forecast.begin(vars(record)["jobid"], time.monotonic())
            self.is_ticking = True
        elif event == "job_finished":
            self.forecast.finish(vars(record)["job_id"], time.monotonic())
            self._show()
        elif text.startswith("Nothing to be done"):
            self._say(text)
            self._finish()
            return False
        elif event == "progress" and vars(record)["done"] == vars(record)["total"]:
            self._finish()
        routine = event in _ROUTINE or text.startswith(_WORKING)
        return not (self.terse and (routine or self.started))

    def _say(self, text: str) -> None:
        print(text, file=sys.stdout if self.workflow.output_settings.stdout else sys.stderr)

    def _start(self) -> None:
        seconds = {
            part: job.seconds
            for study in self.schedule.studies.values()
            for part, job in (study.jobs | study.preparations).items()
        }
        work = {
            job.jobid: _START_SECONDS + seconds.get(job.wildcards.get("part"), 1)
            for job in self.workflow.dag.needrun_jobs()
        }
        self.forecast, self.started = Forecast(work), time.monotonic()
        self.shown = self.started
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while self.terse and self.forecast.work:
            time.sleep(_TICK_SECONDS)
            with self.lock:
                if self.is_ticking and not (self.is_interrupted or self.is_broken):
                    self._show()

    def _show(self) -> None:
        if not (self.terse and self.forecast.work):
            return
        now, before, self.is_ticking = time.monotonic(), self.share, True
        share, left = self.forecast.at(now)
        self.share = max(share, before)
        status, overrun = (
            f"{counted(len(self.forecast.work), 'job')} to go",
            self.forecast.overrun(now),
        )
        if overrun:
            status += f"; one has run {overrun:.0f} times its estimate, so the time left is unknown"
        else:
            status += f", about {duration(left)} left"
        is_news = int(_LINES * share) > int(_LINES * before) or overrun > 2 * self.overrun
        if self.on_terminal:
            self._show_bar(self.share, status)
        elif is_news or now - self.shown > _QUIET_SECONDS:
            self._say(f"{self.share:4.0%} done, {status}")
            self.shown, self.overrun = now, overrun

    def _show_bar(self, share: float, status: str) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

        if self.bar is None:
            columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}"
            self.bar = Progress(*columns, console=Console(stderr=True), transient=True)
            self.bar.add_task(status, total=1)
            atexit.register(self.bar.stop)  # gives the cursor back after Ctrl-C
        self.bar.start()
        self.bar.update(self.bar.task_ids[0], completed=share, description=status)

    def _hide_bar(self) -> None:
        with self.lock:
            self.is_ticking = False
            if self.bar:
                self.bar.stop()

    def _finish(self) -> None:
        self._hide_bar()
        asked = [file for job in self.workflow.dag.jobs for file in job.output]
        self._say(answers(self.schedule, asked))
        shortcuts.end_timers()


def attach(schedule: Schedule, workflow: Any) -> None:
    with suppress(*_CHANGED):
        _attach(schedule, workflow)


def _attach(schedule: Schedule, workflow: Any) -> None:
    """Whoever asks Snakemake for more, for less or for another logger gets just that."""
    settings = workflow.output_settings
    if "all" in (str(level).lower() for level in settings.quiet or ()):
        return
    print(overview(schedule), file=sys.stderr)
    if settings.dryrun or settings.quiet or not workflow.modifier.is_main_snakefile():
        return
    terse = not (settings.printshellcmds or settings.verbose or settings.debug_dag)
    for handler in logging.getLogger("snakemake.logging").handlers:
        if handler.name == "DefaultStreamHandler":
            handler.addFilter(display := Display(schedule, workflow, terse))
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                with suppress(ValueError):  # only the main thread may
                    signal.signal(signal.SIGINT, display.interrupt)
