"""Keeping Snakemake from backing up the tables and figures that a job will replace.

It copies each output flagged `update` before the job, and copies it back after a failure. Our jobs
replace their files whole or not at all, so that gains nothing, and it can lose them. On a full disk
the copy is cut short. And its place follows from the relative path, so that the copies of
`../../results` land in `./results`, where they are then deleted.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from blochtrack.errors import InputError


def spare(results: str, files: Iterable[str]) -> None:
    """Leave these files in place. A module's prefix or a storage's folder may precede them."""
    endings = tuple(files)

    def unless_ours(method: Any) -> Any:
        def call(self: Any, path: Path) -> Any:
            return path.exists() if path.as_posix().endswith(endings) else method(self, path)

        return call

    try:
        from snakemake.persistence import PersistenceBase as Base

        names = "backup_output", "restore_output", "cleanup_backup"
        for name, method in [(name, getattr(Base, name)) for name in names]:
            setattr(Base, name, unless_ours(method))
    except (ImportError, AttributeError):
        if os.path.normpath(results).startswith(os.path.normpath("../..")):
            raise InputError(
                f"results is {results}, and this Snakemake may put its backups over other files. "
                "Give an absolute path."
            ) from None
