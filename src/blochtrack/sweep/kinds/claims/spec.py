"""What a job is told."""

from blochtrack.sweep.jobs.job import Spec


class Experiment(Spec):
    name: str
    seed: int
    target_stderr: float
