"""What a job is told."""

from blochtrack.studies.jobs import Spec


class Experiment(Spec):
    name: str
    seed: int
    target_stderr: float
