"""The keys of a `claims` study, and a job for each numerical experiment."""

from collections.abc import Iterator
from typing import Literal

from blochtrack.sweep.config.study import Study
from blochtrack.sweep.jobs.job import Job, Spec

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


class ClaimsStudy(Study):
    """Checks every claim of the paper, and writes claims.csv."""

    export = "claims.csv"
    kind: Literal["claims"]

    def tables(self) -> list[str]:
        return ["claims", "trajectory", "sphere", "correlators"]

    def figures(self) -> list[str]:
        return ["figure", *self.tables()[1:]]


class Experiment(Spec):
    name: str
    seed: int
    target_stderr: float


def plan(study: ClaimsStudy, seed: int) -> Iterator[Job]:
    target = max(study.target_stderr or 0, FINEST_TARGET)
    for name, seconds in EXPERIMENTS.items():
        spec = Experiment(name=name, seed=seed, target_stderr=target)
        yield Job(name, spec, seconds * (2e-4 / target) ** 2, megabytes=1500)
