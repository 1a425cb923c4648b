"""The command behind every rule: `python -m blochtrack.workflow.command ACTION LOG ...`.

A job's parameters come as JSON on standard input. Each action imports only what it needs.
"""

import atexit
import gc
import json
import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

if __name__ == "__main__" and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # until `main`, Ctrl-C has nothing to clear up

from blochtrack.errors import InputError
from blochtrack.parallel import RESERVED
from blochtrack.studies.kinds import KINDS, Kind, spec_type

log = logging.getLogger("blochtrack")


def write_plan(file: str) -> None:
    """Only one plan file is kept, so that going back to an earlier config merges again."""
    from blochtrack.files import replacing

    with replacing(path := Path(file)) as temporary:
        temporary.write_text(sys.stdin.read())
    for other in set(path.parent.glob("plan-*.json")) - {path}:
        other.unlink()


def try_out(file: str) -> None:
    """Write what is found of the functions of the study on standard input, or why one fails."""
    from blochtrack.files import replacing
    from blochtrack.studies.planning import StudyPlan
    from blochtrack.studies.trials import try_functions

    study: Any = StudyPlan.described(json.load(sys.stdin)).study
    try:
        found: object = try_functions(study)
    except InputError as error:
        found = str(error)
    with replacing(Path(file)) as temporary:
        temporary.write_text(json.dumps(found))


def _spec(function: Callable[..., Any]) -> Any:
    """Read the spec for a function of a kind's `run` from standard input."""
    log.info("job %s", text := sys.stdin.read())
    return spec_type(function).model_validate(json.loads(text))


def prepare(kind: str, path: str) -> None:
    function = KINDS[kind].offer("run", "prepare")
    function(_spec(function), Path(path))


def simulate(kind: str, part: str, *inputs: str) -> None:
    from blochtrack.studies.jobs.parts import write_part
    from blochtrack.studies.kept import kept_beside

    spec, path = _spec(Kind(kind).offer("run", "run")), Path(part)
    write_part(
        path, kept_beside(Kind(kind), path, bool(inputs)).run(spec, *map(Path, inputs)), spec
    )


def _plan(file: str) -> Any:
    from blochtrack.studies.planning import StudyPlan

    try:
        description = json.loads(Path(file).read_text())
    except ValueError:
        raise InputError(f"{file} is damaged. Delete it and run snakemake again.") from None
    return StudyPlan.described(description)


def derive(file: str, table: str) -> None:
    """A table that follows from the config alone, by the kind's function of the same name."""
    from blochtrack.output.tables import write_tables

    plan, path = _plan(file), Path(table)
    write_tables({path: plan.kind.offer("summary", path.stem)(plan.study)}, **plan.description)


def merge(file: str) -> None:
    from blochtrack.studies.folder import write_merged
    from blochtrack.studies.jobs.parts import read_part

    plan = _plan(file)
    parts, folder = Path(file).parent, Path(file).parent.parent
    results = [(j, read_part(parts / f"{name}.parquet", j.spec)) for name, j in plan.jobs.items()]
    tables = plan.kind.offer("summary", "merge")(plan.study, results)
    write_merged(plan, tables, folder)


def collect(file: str, table: str) -> None:
    """Write the solutions that the jobs of `solve` have found."""
    from blochtrack.output.tables import write_tables
    from blochtrack.studies.further.parts import solutions
    from blochtrack.studies.further.solving import solution_table
    from blochtrack.studies.jobs.parts import read_part

    plan, parts = _plan(file), Path(file).parent
    further = {name: job for name, job in plan.jobs.items() if job.after}
    results = [(j, read_part(parts / f"{name}.parquet", j.spec)) for name, j in further.items()]
    write_tables({Path(table): solution_table(plan.study, solutions(results))})


def export(table: str, csv: str) -> None:
    from blochtrack.output.tables import read_table, write_tables

    write_tables({Path(csv): read_table(Path(table))})


def _import_seaborn() -> None:
    """It works without SciPy, and half of a figure's time would go into importing that for it."""
    unneeded = {"scipy.stats", "scipy.cluster"} - sys.modules.keys()
    sys.modules.update(dict.fromkeys(unneeded))  # type: ignore[arg-type]  # None blocks an import
    try:
        import_module("seaborn")
    finally:
        for name in unneeded:
            del sys.modules[name]


def plot(kind: str, *files: str) -> None:
    """Write each figure as PNG and PDF, from the tables beside it."""
    _import_seaborn()
    import pandas as pd

    from blochtrack.output import style
    from blochtrack.output.tables import read_table
    from blochtrack.studies.folder import read_summary

    drawings, folder = KINDS[kind].offer("figures", "FIGURES"), Path(files[-1]).parent

    def table(stem: str) -> pd.DataFrame:
        if stem == "summary":
            return read_summary(folder / "summary.csv")
        return read_table(folder / f"{stem}.parquet")

    with style.applied():
        for png in (Path(file) for file in files if file.endswith(".png")):
            style.save(drawings[png.stem](table), png, png.with_suffix(".pdf"))


_ACTIONS: list[Callable[..., None]] = [
    write_plan,
    try_out,
    prepare,
    simulate,
    merge,
    derive,
    collect,
    export,
    plot,
]
ACTIONS = {action.__name__: action for action in _ACTIONS}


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
