"""Snakemake in a fork of a process that has already imported it, which saves a second or two a run.

Each run still has a process of its own, and imports blochtrack anew. Its jobs start as usual.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["snakemake.cli", "snakemake.report", "smart_open", "numpy"])


def _run(arguments, folder, env, output):
    from snakemake.cli import main

    gc.freeze()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    with output.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.path[:0] = filter(None, env.get("PYTHONPATH", "").split(os.pathsep))
    sys.argv = ["snakemake", *arguments]
    main()


def snakemake(arguments, folder, env, timeout):
    """The exit code, and everything that was printed."""
    with tempfile.TemporaryDirectory() as temporary:
        output = Path(temporary, "output.txt")
        process = _CONTEXT.Process(target=_run, args=(arguments, folder, env, output))
        process.start()
        try:
            process.join(timeout)
            assert not process.is_alive(), output.read_text()
        finally:
            process.kill()
        return process.exitcode, output.read_text()
