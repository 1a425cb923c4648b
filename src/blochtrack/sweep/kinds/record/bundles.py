"""Jobs that each treat several records, one after the other. A record is one of their points."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.support.labels import Labels, in_words, label_columns, of_one_type
from blochtrack.sweep.jobs.job import Job, Part, Points, Spec, as_stored, from_rows
from blochtrack.sweep.kinds.record.files import File
from blochtrack.sweep.sampling.sharding import Work, blocks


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
        records={str(file.path.absolute()): file.content for file in files},
        seconds_for=lambda chosen: sum(block[i].seconds for i in chosen),
    )


def file_jobs(files: list[tuple[File, Spec, float]], size: int | None) -> Iterator[Job]:
    """Share out the files, each with its spec and its seconds."""
    work = [Work((file, spec), file.seconds + seconds, file) for file, spec, seconds in files]
    return map(_job, blocks(work, size))


def run_each(
    function: Callable[..., list[tuple[Labels, Part]]], spec: Points, paths: Sequence[Path]
) -> Part:
    """Give a row for each record, which holds the part of each of its labels.

    A simulated record has no path.
    """
    rows = []
    for i, point in enumerate(spec.points):
        parts = [(labels, as_stored(part)) for labels, part in function(point, *paths[i : i + 1])]
        rows.append({"parts": json.dumps(parts, default=lambda array: array.tolist())})
    return from_rows(rows)


def unbundled(results: list[tuple[Job, Part]]) -> list[tuple[Job, Part]]:
    """Give what a job for each record and label would have given."""
    entries = [
        (job, point, labels, columns)
        for job, part in results
        for point, text in zip(job.spec.points, part["parts"], strict=True)
        for labels, columns in json.loads(text)
    ]
    each = of_one_type([labels for _, _, labels, _ in entries])
    return [
        (
            replace(job, spec=point, labels=job.labels | {"record": point.name} | labels),
            {name: np.array(values) for name, values in columns.items()},
        )
        for (job, point, _, columns), labels in zip(entries, each, strict=True)
    ]


def with_exact_labels(summary: Any, results: list[tuple[Job, Part]], by: list[str] | None) -> Any:
    """Keep a summary's labels from being rounded, also where a refused record has none."""
    names = label_columns(by)
    labels = {
        name: np.array([job.labels.get(name) for job, _ in results], object) for name in names
    }
    summary = summary.assign(**labels).astype(dict.fromkeys(names, object))
    summary.attrs["labels"] = names
    return summary


def title(job: Job, by: list[str] | None) -> str:
    """Name the record of such a job, with its labels."""
    labels = {key: job.labels[key] for key in label_columns(by) if key in job.labels}
    return f"{job.spec.name} ({in_words(labels)})" if labels else str(job.spec.name)
