"""What the Slurm plugin's query of the queue misses, and none of its settings can mend.

It does not ask squeue for hidden partitions or for the other clusters of a federation. And it takes
PREEMPTED for a job that will go on, although a job that Slurm requeues is shown as pending. So it
would wait for ever for any of these. Where Slurm forgets jobs within three of its first polling
intervals (`MinJobAge`), it asks sacct whatever the profile says, so that is wrapped too. sacct
writes "CANCELLED by 1000", which the plugin does not know as a final state either.
"""

import os
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

from blochtrack.support.files import replacing

_FLAGS = {"squeue": "--all --federation", "sacct": ""}
_WRAPPER = """\
#!/bin/sh
jobs=$({program} {flags} "$@") || exit
[ -z "$jobs" ] || printf '%s\\n' "$jobs" |
    sed -e '/|REVOKED$/d' -e 's/|PREEMPTED$/|FAILED/' -e 's/|CANCELLED by .*$/|CANCELLED/'
"""


def wrap_queries(folder: Path) -> None:
    """Put a wrapper of each query in that folder, and the folder on this process's PATH."""
    own, is_used = folder / "bin", bool(find_spec("snakemake_executor_plugin_slurm"))
    others = [part for part in os.environ.get("PATH", "").split(os.pathsep) if part != str(own)]
    for name, flags in _FLAGS.items() if is_used else ():
        if program := shutil.which(name, path=os.pathsep.join(others)):
            with replacing(own / name) as temporary:
                temporary.write_text(_WRAPPER.format(program=shlex.quote(program), flags=flags))
                temporary.chmod(0o755)
            os.environ["PATH"] = os.pathsep.join([str(own), *others])
        else:  # the folder may come from another machine
            (own / name).unlink(missing_ok=True)
