"""Trying a user's functions in a process of their own, so that the Snakefile stays light."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from blochtrack.errors import InputError
from blochtrack.studies.jobs.code_hash import digest, source_hash
from blochtrack.studies.keys.own import OwnCodeStudy
from blochtrack.studies.planning import StudyPlan
from blochtrack.user_code import Traits
from blochtrack.user_code.sources import SNAPSHOTS, Sources, write_snapshot


def _read(path: Path) -> dict[str, Traits]:
    found = json.loads(path.read_text())
    if isinstance(found, str):
        path.unlink()  # the cause may lie outside the code, as a missing package does
        raise InputError(found)
    return {code: Traits(tuple(takes), *rest) for code, (takes, *rest) in found.items()}


def try_apart(study: OwnCodeStudy) -> dict[str, Traits]:
    """Keep a copy of the code for the jobs, and try it unless an earlier run has."""
    plan, functions = StudyPlan(study, 0), study.functions()
    for function in functions:
        if not isinstance(function.origin, Sources):
            raise InputError(
                f"study '{study.name}': a job cannot be handed the function {function}. Put it in "
                "a file and name it as FILE.py:NAME, or call blochtrack.run_study."
            )
        write_snapshot(function.origin, function.digest)
    description, code = json.dumps(plan.description), source_hash(plan.kind.module("trial"))
    path = SNAPSHOTS / f"trial-{digest(description, code)}.json"
    with suppress(OSError, ValueError, TypeError):
        return _read(path)
    names = ", ".join(function.label for function in functions)
    print(f"Trying {names} on a small input.", file=sys.stderr)
    command = "-m", "blochtrack.workflow.command", "try_out", str(path.with_suffix(".log"))
    done = subprocess.run(
        [sys.executable, "-P", *command, str(path)],
        input=description,
        text=True,
        stdout=subprocess.DEVNULL,
    )
    if not path.exists():
        raise InputError(
            f"study '{study.name}': the process that tried {names} ended with the code "
            f"{done.returncode}. If it gave no reason above, the code crashed or ran out of memory."
        )
    return _read(path)
