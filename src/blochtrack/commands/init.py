"""`blochtrack init`: a folder that runs the installed workflow on the user's own config."""

import shlex
from pathlib import Path

from blochtrack.support.errors import InputError
from blochtrack.support.files import replacing, template

_SNAKEFILE = """\
from blochtrack.workflow import SNAKEFILE

# Unlike `configfile:`, this is read in any encoding, and is found under --directory.
BLOCHTRACK_CONFIG = "config/config.yaml"


# The rules come from the installed package, so an upgrade needs no change here.
include: SNAKEFILE


rule results:
    default_target: True
    input:
        rules.all.input,
"""


def _contents() -> dict[Path, bytes]:
    root = template()
    folders = "config", "profiles", "workflow/schemas"
    paths = [path for folder in folders for path in sorted((root / folder).rglob("*"))]
    files = {path.relative_to(root): path.read_bytes() for path in paths if path.is_file()}
    return {Path("Snakefile"): _SNAKEFILE.encode()} | files


def initialise(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    kept = []
    for name, content in _contents().items():
        path = folder / name
        if path.exists() or path.is_symlink():
            kept.append(str(name))
            continue
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    if kept:
        print(f"Kept what was already there: {', '.join(kept)}")
    print(f"Edit config/config.yaml, then run:\n  cd {shlex.quote(str(folder))}\n  snakemake")
