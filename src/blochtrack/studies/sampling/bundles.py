"""Jobs that each treat several records, one after the other. A record is one of their points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from blochtrack.studies.jobs.inputs import File
from blochtrack.studies.jobs.job import (
    Job,
    Part,
    Points,
    Spec,
    from_rows,
    part_from_json,
    part_to_json,
)
from blochtrack.studies.sampling.sharding import Work, blocks


def bundle(*specs: Spec) -> Points:
    model: Any = Points.__class_getitem__(type(specs[0]))
    bundled: Points = model(points=specs)
    return bundled


def _job(block: Sequence[Work[tuple[File, Spec]]]) -> Job:
    files, specs = zip(*(work.point for work in block), strict=True)
    return Job(
        files[0].path.stem,
        bundle(*specs),
        sum(work.seconds for work in block),
        megabytes=1500,
        inputs=tuple(str(file.path.absolute()) for file in files),
        seconds_for=lambda chosen: sum(block[i].seconds for i in chosen),
    )


def file_jobs(files: list[tuple[File, Spec, float]], size: int | None) -> Iterator[Job]:
    """Share out the files, each with its spec and its seconds."""
    work = [Work((file, spec), file.seconds + seconds, file) for file, spec, seconds in files]
    return map(_job, blocks(work, size))


def run_each(function: Callable[..., Part], spec: Points, paths: Sequence[Path]) -> Part:
    """Give a row for each record, which holds its own part. A simulated one has no path."""
    parts = (function(one, *paths[i : i + 1]) for i, one in enumerate(spec.points))
    return from_rows([{"part": part_to_json(part)} for part in parts])


def unbundled(results: list[tuple[Job, Part]]) -> list[tuple[Job, Part]]:
    """Give what a job for each record would have given."""
    return [
        (replace(job, spec=one, labels=job.labels | {"record": one.name}), part_from_json(text))
        for job, part in results
        for one, text in zip(job.spec.points, part["part"], strict=True)
    ]
