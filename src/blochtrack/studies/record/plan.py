"""Jobs that check the fit, score blocks of estimators, and scan blocks of setups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from blochtrack import kernels, wording
from blochtrack.config.setups import Case, make_case
from blochtrack.errors import InputError, located
from blochtrack.estimators import check_algorithms
from blochtrack.model.maps import rates
from blochtrack.simulation.simulate import MAX_STEPS
from blochtrack.studies.inputs import fingerprint, record_files
from blochtrack.studies.jobs import Job
from blochtrack.studies.record.config import RecordStudy, SimulatedRecord
from blochtrack.studies.record.spec import Candidate, Pass, Scored, Simulated
from blochtrack.studies.sources import digest
from blochtrack.studies.steps import SECONDS_PER_STEP, steps_per_bin
from blochtrack.studies.task import Task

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


def _simulation(stated: Candidate, asked: SimulatedRecord, seed: int) -> Job[Simulated]:
    samples = asked.shots * asked.t_max / asked.dt
    if asked.t_max < asked.dt:
        t_max, dt = wording.apart(asked.t_max, asked.dt)
        raise InputError(f"simulate: t_max = {t_max} is shorter than dt = {dt}. Raise t_max.")
    if samples > MAX_SIMULATED_SAMPLES:
        raise InputError(
            f"simulate asks for {wording.past(samples, 'samples', MAX_SIMULATED_SAMPLES)}. "
            "Change shots, t_max or dt."
        )
    each = steps_per_bin(Task(stated.setup), asked.dt)
    steps = max(asked.shots, kernels.WIDTH) * asked.t_max / asked.dt * each
    if steps > MAX_STEPS:
        raise InputError(
            f"simulate: dt = {asked.dt:g} spans {asked.dt * rates(stated.setup).fastest:.3g} of "
            f"the setup's shortest time scales, so the record takes "
            f"{wording.past(steps, 'steps', MAX_STEPS)}. Are dt, t_max and the setup's times in "
            f"one unit? If so, lower shots or t_max."
        )
    spec = Simulated(stated=stated, seed=seed, **asked.model_dump())
    seconds = steps * SECONDS_PER_STEP + samples * _SECONDS_PER_SAMPLE
    return Job("simulated", spec, seconds, megabytes=int(800 + samples * 1.1e-4))


def plan(study: RecordStudy, seed: int) -> Iterator[Job]:
    if "detectors" in study.sweep:
        raise InputError("sweep: likelihoods of different detectors cannot be compared. Remove it.")
    case = stated_case(study)
    if study.delta_t:
        check_algorithms(study.algorithm, [case.setup], study.delta_t)
    stated, reading = Candidate(setup=case.setup, initial=case.initial), study.options()
    needs, inputs, pattern = None, [], None
    if study.simulate:
        needs = _simulation(stated, study.simulate, seed)
        samples = study.simulate.shots * study.simulate.t_max / study.simulate.dt
        content, reading = needs.spec.to_json(), replace(reading, axes=["shot", "time", "detector"])
    else:
        files = record_files(str(study.record))
        samples = sum(file.stat().st_size for file in files) / 4
        content = f"{study.record} {digest([(file.name, fingerprint(file)) for file in files])}"
        # Thousands of files would not fit on a job's command line. `content` covers them all.
        inputs, pattern = [str(files[0].absolute())], study.record if len(files) > 1 else None

    def job(action: Any, first: int, count: int, **points: Any) -> Job[Pass]:
        common: dict[str, Any] = {"stated": stated, "content": content, "reading": reading}
        spec = Pass(action=action, method=study.method, pattern=pattern, **common, **points)
        seconds = samples * _SECONDS_PER_SAMPLE * (5 + 4 * count)
        return Job(f"{action}{first}", spec, seconds, {}, 1500, tuple(inputs), needs)

    scored = [Scored(estimator=name, tau=tau) for name in study.window for tau in study.tau or []]
    scored += [Scored(estimator=a, delta_t=t) for a in study.algorithm for t in study.delta_t or []]
    candidates = [Candidate(setup=c.setup, initial=c.initial) for c in study.cases()]
    size = study.points_per_job or _POINTS_PER_JOB
    yield job("check", 0, 1)
    for first in range(0, len(scored), size):
        block = scored[first : first + size]
        yield job("score", first, len(block), scored=block)
    for first in range(0, len(candidates), size):
        setups = candidates[first : first + size]
        yield job("scan", first, len(setups), candidates=setups)
