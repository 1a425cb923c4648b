"""What a run says in Snakemake's log: its plan, each study's answer, and why jobs have failed."""

import logging
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from blochtrack.support.wording import duration
from blochtrack.workflow.bar import START_SECONDS
from blochtrack.workflow.schedule import ScheduledStudy

_ERROR = re.compile(r"^Error: .*(?:\n  .*)*", re.MULTILINE)  # with the lines of a user's code


def show(logger: logging.Logger, text: str, estimates: object = None) -> None:
    """Log a text that the logger plugin lets through."""
    if text:
        logger.info(text, extra={"blochtrack": estimates})


def _work(study: ScheduledStudy) -> tuple[float, ...]:
    """Give the points, jobs and seconds in all, and then those that are left."""
    bundles = study.bundles.values()
    left = [bundle for bundle in bundles if not bundle.was_there]
    points_left = study.points * sum(bundle.points_left for bundle in left) / study.points_in_jobs
    in_all = study.points, len(bundles), sum(bundle.seconds for bundle in bundles)
    return *in_all, math.ceil(points_left), len(left), sum(bundle.seconds_left for bundle in left)


def overview(studies: dict[str, ScheduledStudy]) -> str:
    work = {name: _work(study) for name, study in studies.items()}
    total = tuple(map(sum, zip(*work.values(), strict=True)))
    width = max(map(len, (*work, "study")))

    def cells(points: float, jobs: float, seconds: float) -> str:
        return f"{points:6}  {jobs:5}  {duration(seconds + jobs * START_SECONDS):>8}"

    lines = [f"{'study':{width}}  points   jobs  CPU time  |  left: points   jobs  CPU time"]
    for name, row in *work.items(), ("total", total):
        lines.append(f"{name:{width}}  {cells(*row[:3])}  |        {cells(*row[3:])}")
    return "\n".join(lines)


def show_plan(
    logger: logging.Logger,
    studies: dict[str, ScheduledStudy],
    notices: list[str],
    rule_of: Callable[[str], str],
) -> None:
    """The bar gets each job's seconds by its rule, study and part, with the missing ones first."""
    jobs = [
        (bundle.was_there, (rule_of(study.kind), name, Path(file).stem), bundle.expected_seconds)
        for name, study in studies.items()
        for file, bundle in study.bundles.items()
    ]
    estimates = {key: seconds for _, key, seconds in sorted(jobs)}
    notes = [f"Note: {notice}" for notice in notices if notice]
    show(logger, "\n".join([overview(studies), *notes]), estimates)


def failures(folders: Iterable[Path], since: float) -> str:
    """What this run's failed jobs said, which Snakemake's own report buries."""
    messages = {
        f"study '{folder.name}': {line}": log
        for folder in folders
        for log in folder.glob("logs/*.log")
        if log.stat().st_mtime >= since
        for line in _ERROR.findall(log.read_text("utf-8", "replace"))
    }
    return "\n".join(f"{message}\n  log: {log}" for message, log in messages.items())
