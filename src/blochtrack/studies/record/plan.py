"""Jobs that check the fit, score blocks of estimators, and scan blocks of setups."""

import hashlib
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from blochtrack.config.reading import ReadingConfig
from blochtrack.config.setups import Case, make_case
from blochtrack.config.studies import RecordStudy
from blochtrack.decoding import check_readable
from blochtrack.errors import InputError, located
from blochtrack.estimators import make_algorithm
from blochtrack.studies.jobs import Job

MAX_SIMULATED_SAMPLES = 5e7
_SECONDS_PER_SAMPLE = 1e-7
_POINTS_PER_JOB = 50


def stated_case(study: RecordStudy) -> Case:
    """The setup before any sweep. A lone `eta` is part of it; several are scanned."""
    with located("setup"):
        eta = study.eta[0] if study.eta and len(study.eta) == 1 else None
        case = make_case(study.full_setup(), eta, {})
        if not case.setup.detectors:
            raise InputError("there is no detector to read. Add one.")
    return case


def _samples(study: RecordStudy) -> float:
    if study.simulate:
        samples = study.simulate.shots * study.simulate.t_max / study.simulate.dt
        if samples > MAX_SIMULATED_SAMPLES or study.simulate.t_max < study.simulate.dt:
            raise InputError(
                f"simulate asks for {samples:.3g} samples. A shot needs at least one, and the "
                f"limit is {MAX_SIMULATED_SAMPLES:g}. Change shots, t_max or dt."
            )
        return samples
    path = Path(str(study.record)).expanduser()
    with located(f"record {path}"):
        check_readable(path)
    return path.stat().st_size / 4


def _fingerprint(path: Path) -> str:
    """Snakemake notices a newer file, but not another one with an older date."""
    size, content = path.stat().st_size, hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(size // 32, 1 << 16)):
            file.seek(start)
            content.update(file.read(1 << 16))
    return f"{size}-{content.hexdigest()[:16]}"


def plan(study: RecordStudy, seed: int) -> Iterator[Job]:
    if "detectors" in study.sweep:
        raise InputError("sweep: likelihoods of different detectors cannot be compared. Remove it.")
    case, samples = stated_case(study), _samples(study)
    for name in study.algorithm if study.delta_t else []:
        make_algorithm(name, case.setup, max(study.delta_t or []))
    common = {
        "kind": "record",
        "setup": asdict(case.setup),
        "initial": case.initial,
        "record": study.record,
        "content": study.record and _fingerprint(Path(study.record).expanduser()),
        "simulate": study.simulate and study.simulate.model_dump(),
        "seed": seed if study.simulate else None,
        "reading": study.model_dump(include=set(ReadingConfig.model_fields)),
        "method": study.method,
    }
    scores: list[dict[str, Any]] = [
        {"estimator": name, key: time}
        for key, names in (("tau", study.window), ("delta_t", study.algorithm))
        for name in names
        for time in getattr(study, key) or []
    ]
    scans = [{"setup": asdict(c.setup), "initial": c.initial} for c in study.cases()]
    size = study.points_per_job or _POINTS_PER_JOB
    work: dict[str, list[dict[str, Any]]] = {"check": [{}], "score": scores, "scan": scans}
    for action, points in work.items():
        for first in range(0, len(points), size):
            block = points[first : first + size]
            seconds = samples * _SECONDS_PER_SAMPLE * (5 + 4 * len(block))
            spec = common | {"action": action, "points": block}
            yield Job(f"{action}{first}", spec, seconds, megabytes=1500)
