"""What a job is told of each record."""

from blochtrack.lab.records.options import Reading
from blochtrack.sweep.jobs.job import Spec
from blochtrack.sweep.kinds.record.simulated import Candidate, Simulated


class FitSpec(Spec):
    guess: Candidate
    free: list[str]
    hold: list[str]
    calibrate: bool
    reading: Reading
    name: str  # of the record
    by: list[str] | None = None
    content: str = ""  # changes with the file
    simulated: Simulated | None = None
