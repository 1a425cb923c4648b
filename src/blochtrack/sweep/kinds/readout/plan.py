"""Jobs that share out the files, or one for each simulated setup."""

from collections.abc import Iterator

from blochtrack.support.code_hash import digest
from blochtrack.sweep.jobs import costs
from blochtrack.sweep.jobs.job import Job, Spec
from blochtrack.sweep.kinds.readout.config import ReadoutStudy
from blochtrack.sweep.kinds.readout.spec import ReadoutSpec
from blochtrack.sweep.kinds.record.bundles import bundle, file_jobs
from blochtrack.sweep.kinds.record.files import each_file
from blochtrack.sweep.kinds.record.simulated import Candidate, simulation_job


def plan(study: ReadoutStudy, seed: int) -> Iterator[Job]:
    asked = study.model_dump(include={"ground", "excited", "second_excited", "by"})
    asked["reading"] = study.options()
    if not study.simulate:
        files = []
        for file in each_file(str(study.record), 1, "readout"):
            spec: Spec = ReadoutSpec(name=file.name, content=file.content, **asked)
            files.append((file, spec, costs.reading_out(file.samples)))
        yield from file_jobs(files, study.points_per_job)
        return
    half = study.simulate.model_copy(update={"shots": study.simulate.shots // 2})
    for number, case in enumerate(study.cases(), 1):
        starts = [Candidate(setup=case.setup, initial=(0, 0, z)) for z in (-1, 1)]
        parts = [simulation_job(s, half, int(digest(seed, s.to_json()), 16)) for s in starts]
        name = f"simulated-{number}"
        spec = ReadoutSpec(name=name, simulated=tuple(part.spec for part in parts), **asked)
        seconds = 2 * parts[0].seconds + costs.reading_out(study.simulate.samples)
        yield Job(name, bundle(spec), seconds, case.labels, 2 * parts[0].megabytes)
