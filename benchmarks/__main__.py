"""python -m benchmarks [NAME ...]"""

import os
import sys
from importlib import import_module

NAMES = (
    "kernel",
    "noise",
    "peers",
    "tracking",
    "fitting",
    "verdict",
    "first_call",
    "jumps",
    "laboratory",
    "signal_chain",
    "readout",
    "calibrations",
    "feedback",
    "laws",
    "reading",
    "pipeline",
    "own_code",
    "own_errors",
    "exact",
    "intervals",
    "fitted_sweeps",
    "estimates",
    "step_bias",
    "pictures",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"Unknown benchmark {min(unknown)}. Choose from: {', '.join(NAMES)}.")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for name in names or NAMES:
        print(f"\n{name}", flush=True)
        for ratio in import_module(f"benchmarks.{name}").run():
            print(ratio.line(), flush=True)


main(sys.argv[1:])
