"""What the Slurm plugin's query of the queue misses, and none of its settings can mend.

It does not ask for hidden partitions or for the other clusters of a federation. And it takes
PREEMPTED for a job that will go on, although a job that Slurm requeues is shown as pending. So it
would wait for ever for any of these.
"""

import os
import shlex
import shutil
from importlib.util import find_spec
from pathlib import Path

from blochtrack.files import replacing

_WRAPPER = """\
#!/bin/sh
jobs=$({squeue} --all --federation "$@") || exit
[ -z "$jobs" ] || printf '%s\\n' "$jobs" | sed -e '/|REVOKED$/d' -e 's/|PREEMPTED$/|FAILED/'
"""


def wrap_squeue(folder: Path) -> None:
    """Put a wrapper in that folder, and the folder on this process's PATH."""
    wrapper, squeue = folder / "bin" / "squeue", shutil.which("squeue")
    if squeue and Path(squeue) != wrapper and find_spec("snakemake_executor_plugin_slurm"):
        with replacing(wrapper) as temporary:
            temporary.write_text(_WRAPPER.format(squeue=shlex.quote(squeue)))
            temporary.chmod(0o755)
        os.environ["PATH"] = f"{wrapper.parent}{os.pathsep}{os.environ['PATH']}"
