"""A job for each experiment."""

from collections.abc import Iterator

from blochtrack.sweep.jobs.job import Job
from blochtrack.sweep.kinds.claims.config import ClaimsStudy
from blochtrack.sweep.kinds.claims.spec import Experiment

# Roughly the seconds that each takes at a target of 2e-4.
EXPERIMENTS = {
    "ensemble": 2,
    "equations": 1.5,
    "purity": 3,
    "windows": 1,
    "algorithms": 6,
    "signals": 1.5,
}
FINEST_TARGET = 1e-4  # the experiments' fixed steps would show beyond it


def plan(study: ClaimsStudy, seed: int) -> Iterator[Job]:
    target = max(study.target_stderr or 0, FINEST_TARGET)
    for name, seconds in EXPERIMENTS.items():
        spec = Experiment(name=name, seed=seed, target_stderr=target)
        yield Job(name, spec, seconds * (2e-4 / target) ** 2, megabytes=1500)
