"""What a job is told of each record."""

from blochtrack.lab.records.options import Reading
from blochtrack.sweep.jobs.job import Spec
from blochtrack.sweep.kinds.record.simulated import Simulated


class ReadoutSpec(Spec):
    reading: Reading
    name: str  # of the record
    ground: str | None = None
    excited: str | None = None
    second_excited: str | None = None
    by: list[str] | None = None
    content: str = ""  # changes with the file
    simulated: tuple[Simulated, ...] = ()  # from the ground state, and from the excited one
