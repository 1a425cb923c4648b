"""The command behind every rule: `python -m blochtrack.workflow.command ACTION LOG ...`.

Each action finds its work in the run's schedule, imports only what it needs, and calls the engine.
"""

import atexit
import gc
import json
import logging
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if __name__ == "__main__" and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # until `main`, Ctrl-C has nothing to clear up

from blochtrack.support.code_hash import is_edited, source_hash
from blochtrack.support.errors import InputError
from blochtrack.support.files import replacing
from blochtrack.support.parallel import RESERVED
from blochtrack.sweep import engine
from blochtrack.sweep.cache import PointCache
from blochtrack.sweep.jobs.job import Job, Part
from blochtrack.sweep.registry import KINDS
from blochtrack.workflow import freshness
from blochtrack.workflow.schedule import (
    READS,
    VARIABLE,
    Schedule,
    ScheduledStudy,
    job_from_json,
    make_schedule,
)

log = logging.getLogger("blochtrack")


def plan(results: str, file: str) -> None:
    """Write the schedule of the config on standard input, or the reason why there is none."""
    from blochtrack.sweep.config.top_level import parse_config

    try:
        config = parse_config(pickle.load(sys.stdin.buffer))
        text = make_schedule(config, Path(results)).model_dump_json()
    except InputError as error:
        text = json.dumps(str(error))
    with replacing(Path(file), sync=False) as temporary:
        temporary.write_text(text, "utf-8")


def _scheduled(name: str) -> list[ScheduledStudy]:
    """Give the studies of that name. Each module of a workflow has a schedule of its own."""
    files = (Path(file) for key, file in os.environ.items() if key.startswith(VARIABLE))
    schedules = (Schedule.model_validate_json(f.read_bytes()) for f in files if f.is_file())
    return [schedule.studies[name] for schedule in schedules if name in schedule.studies]


def _check_code(kind: str, step: str, planned: str) -> None:
    modules = engine.modules_of(KINDS[kind], step)
    if is_edited(*modules) or source_hash(*modules) != planned:
        raise InputError("blochtrack has changed since the run was planned. Run it again.")


def _make_again(study: ScheduledStudy, path: Path) -> None:
    """Replace a damaged part. It keeps its date, so that nothing that has read it runs again."""
    log.warning("The part %s is damaged, and is made again.", path)
    before = path.stat()
    _make_part(study, path, is_forced=False)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def _read(study: ScheduledStudy, folder: Path, files: list[str]) -> dict[str, tuple[Job, Part]]:
    """Give each job in these parts with its result, by its name. A damaged part is mended."""
    from blochtrack.sweep.jobs.parts import is_whole_archive, read_parts

    results = {}
    for file in files:
        path, jobs = folder / file, study.bundles[file].jobs
        if path.suffix == ".npz":
            if not is_whole_archive(path):
                _make_again(study, path)
            continue
        if (parts := read_parts(path, list(jobs))) is None:
            _make_again(study, path)
            if (parts := read_parts(path, list(jobs))) is None:
                raise InputError(
                    f"the part {path} is damaged as soon as it is written. Check the disk."
                )
        for name, part in parts.items():
            results[name] = job_from_json(KINDS[study.kind], jobs[name]), part
    return results


def _make_part(study: ScheduledStudy, path: Path, is_forced: bool) -> None:
    from blochtrack.sweep.jobs.parts import write_parts

    bundle, kind = study.bundles[path.name], KINDS[study.kind]
    _check_code(study.kind, bundle.step, study.code[bundle.step])
    if path.suffix == ".npz":
        [text] = bundle.jobs.values()
        kind.offer("run", "prepare")(job_from_json(kind, text, "prepare").spec, path)
        return
    keys = None
    if bundle.step == "further":
        from blochtrack.sweep.config.top_level import restore_study

        keys = restore_study(json.loads(study.description))
    earlier = _read(study, path.parent, bundle.inputs)
    parts = {}
    for name, text in bundle.jobs.items():
        log.info("job %s", text)
        job = job_from_json(kind, text)
        cache = PointCache(kind, job, [path.parents[2]], is_forced)
        parts[name] = engine.run_job(keys, cache, path.parent, [earlier[n] for n in job.after])
    _check_code(study.kind, bundle.step, study.code[bundle.step])
    if job.probed or job.records:
        with replacing(path.with_name(path.stem + READS)) as temporary:
            temporary.write_text(json.dumps(cache.reads))
    write_parts(path, parts)


def run_job(output: str) -> None:
    """A job is forced if it runs although its file was there when the run was planned."""
    path = Path(output)
    studies = [study for study in _scheduled(path.parts[-3]) if path.name in study.bundles]
    if not studies:
        raise InputError("the run that planned this job has ended. Run snakemake again.")
    study = max(studies, key=lambda study: study.bundles[path.name].was_there)
    _make_part(study, path, study.bundles[path.name].was_there)


def _remove_old_parts(study: ScheduledStudy, folder: Path) -> None:
    """The cache can make them again. Going back to them would undo a forced run."""
    current = {Path(file).stem for file in study.bundles}
    for path in [*folder.glob("parts/*.*")]:
        stem = path.name.removesuffix(READS) if path.name.endswith(READS) else path.stem
        if stem not in current and path.is_file() and not stem.startswith("."):
            path.unlink()
            (folder / "logs" / f"{stem}.log").unlink(missing_ok=True)


def merge(summary: str, trigger: str) -> None:
    from blochtrack.sweep.answers.closing import closing_lines
    from blochtrack.sweep.config.top_level import restore_study
    from blochtrack.sweep.folder import read_summary, stamp_fields, write_merged

    folder = Path(summary).parent
    study = next(study for study in _scheduled(folder.name) if study.trigger == trigger)
    freshness.forget_merges(study)
    for name in study.obsolete:
        (folder / name).unlink(missing_ok=True)
    description = json.loads(study.description)
    keys = restore_study(description)
    results = _read(study, folder / "parts", study.parts)
    tables = engine.merge(keys, [results[name] for name in study.order])
    _check_code(study.kind, "merge", study.code["merge"])
    write_merged(tables, stamp_fields(keys, description, tables), folder)
    rows = read_summary(Path(summary)).to_dict("records")
    solution = tables["solution.csv"].to_dict("records") if "solution.csv" in tables else []
    freshness.write_receipt(study, folder, closing_lines(description["study"], rows, solution))
    _remove_old_parts(study, folder)


def plot(kind: str, code: str, *files: str) -> None:
    """Write the figures, from the tables beside them."""
    from blochtrack.sweep.stored import read_stored_table

    folder = Path(files[0]).parent
    _check_code(kind, "plot", code)
    engine.plot(kind, lambda stem: read_stored_table(folder, kind, stem), list(map(Path, files)))


ACTIONS: dict[str, Callable[..., None]] = {f.__name__: f for f in (plan, run_job, merge, plot)}


def main(action: str, log_file: str, *arguments: str) -> int:
    # One thread is what the rules ask for, and it keeps sums in one order on every machine.
    for library in "OMP", "OPENBLAS", "MKL", "NUMBA":
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ[RESERVED] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"  # the latter is Apple's
    logging.raiseExceptions = False  # a full disk is reported once, by the write that matters
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    log.addHandler(terminal)
    log.setLevel(logging.INFO)
    started, interrupts = time.perf_counter(), []

    def interrupt(number: int, frame: Any) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    try:
        log.addHandler(logging.FileHandler(log_file, "w", "utf-8"))
    except OSError as error:
        log.warning("cannot write the log %s: %s", log_file, error.strerror)
    try:
        if signal.getsignal(signal.SIGINT) is signal.SIG_DFL:
            signal.signal(signal.SIGINT, interrupt)
        ACTIONS[action](*arguments)
    except InputError as error:
        log.error("Error: %s", error)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT  # the run says what is kept
    except Exception:
        if interrupts:  # a library that is being imported turns it into another error
            return 128 + signal.SIGINT
        log.exception("Error: %s failed. This is a fault in blochtrack.", action)
        return 1
    log.info("%s took %.2f s", action, time.perf_counter() - started)
    return 0


if __name__ == "__main__":
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    atexit.register(gc.freeze)  # or Python spends 0.3 s on collecting numba's objects
    sys.exit(main(*sys.argv[1:]))
