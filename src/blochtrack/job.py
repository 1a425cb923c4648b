"""The command behind every rule: `python -m blochtrack.job ACTION LOG PATH...`.

A job's parameters come as JSON on standard input. Each action imports only what it needs.
"""

import json
import logging
import os
import sys
import time
from importlib import import_module
from pathlib import Path

from blochtrack.errors import InputError

log = logging.getLogger("blochtrack")


def write_plan(path: Path) -> None:
    """Only one plan file is kept, so that going back to an earlier config merges again."""
    from blochtrack.files import replacing

    with replacing(path) as temporary:
        temporary.write_text(sys.stdin.read())
    for other in set(path.parent.glob("plan-*.json")) - {path}:
        other.unlink()


def simulate(part: Path, *inputs: Path) -> None:
    from blochtrack.studies.parts import write_part

    spec = json.load(sys.stdin)
    log.info("job %s", json.dumps(spec))
    run = import_module(f"blochtrack.studies.{spec['kind']}.run").run
    write_part(part, run(spec, *inputs), spec)


def simulate_record(path: Path) -> None:
    from blochtrack.studies.record.simulated import write_record

    write_record(json.load(sys.stdin), path)


def merge(plan_file: Path) -> None:
    from blochtrack.config import parse_study
    from blochtrack.studies.parts import read_part
    from blochtrack.studies.planning import StudyPlan
    from blochtrack.tables import write_tables

    try:
        description = json.loads(plan_file.read_text())
    except ValueError:
        raise InputError(f"{plan_file} is damaged. Delete it and run snakemake again.") from None
    plan = StudyPlan(parse_study(description["study"]), description["seed"])
    parts, folder = plan_file.parent, plan_file.parent.parent
    results = [(j, read_part(parts / f"{name}.parquet", j.spec)) for name, j in plan.jobs.items()]
    summary = import_module(f"blochtrack.studies.{plan.study.kind}.summary")
    tables = summary.merge(plan.study, results)
    write_tables({folder / name: frame for name, frame in tables.items()}, **description)
    for stale in folder.glob("map.p[nd][gf]"):  # the new table may have too few η for a map
        stale.unlink()
    for answer in list(dict.fromkeys(tables["summary.csv"]["answer"]))[:8]:
        print(f"{plan.study.name}: {answer}", file=sys.stderr)


def export(table: Path, csv: Path) -> None:
    from blochtrack.tables import read_table, write_tables

    write_tables({csv: read_table(table)})


def plot(*figures: Path) -> None:
    from blochtrack.figures import draw

    kind = json.load(sys.stdin)["kind"]
    for figure in figures:
        if figure.suffix == ".png":
            draw(kind, figure)


ACTIONS = {f.__name__: f for f in (write_plan, simulate, simulate_record, merge, export, plot)}


def main(action: str, log_file: str, *paths: str) -> int:
    # One thread is what the rules ask for, and it keeps sums in one order on every machine.
    for library in "OMP", "OPENBLAS", "MKL", "NUMBA":
        os.environ[f"{library}_NUM_THREADS"] = "1"
    logging.raiseExceptions = False  # a full disk is reported once, by the write that matters
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    log.addHandler(terminal)
    log.setLevel(logging.INFO)
    started = time.perf_counter()
    try:
        log.addHandler(logging.FileHandler(log_file, "w", "utf-8"))
    except OSError as error:
        log.warning("cannot write the log %s: %s", log_file, error.strerror)
    try:
        ACTIONS[action](*map(Path, paths))
    except InputError as error:
        log.error("Error: %s", error)
        return 1
    except Exception:
        log.exception("%s failed. This is a fault in blochtrack.", action)
        return 1
    log.info("%s took %.2f s", action, time.perf_counter() - started)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
