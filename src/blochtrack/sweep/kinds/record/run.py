"""One pass over a record: to check the fit, to score estimators, or to scan the likelihood."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.stated import diagnose
from blochtrack.lab.fit.verdict import judge, judge_a_pass
from blochtrack.lab.likelihood.calibration import Calibration, Chunk
from blochtrack.lab.likelihood.drift import follow_drift
from blochtrack.lab.likelihood.driver import Driver
from blochtrack.lab.likelihood.jumps import coarseness
from blochtrack.lab.likelihood.stating import as_stated, check_scaled, modulated, stated_calibration
from blochtrack.lab.records.opening import open_record
from blochtrack.lab.records.record import Record
from blochtrack.qubit import kernels
from blochtrack.qubit.estimators import refusal
from blochtrack.qubit.estimators.choosing import make_estimator
from blochtrack.qubit.estimators.runner import Runner
from blochtrack.qubit.estimators.shaped import traits_of
from blochtrack.qubit.estimators.user import UserEstimator, norms
from blochtrack.qubit.model import Detector, Setup
from blochtrack.qubit.simulation.modulation import needs_engine, plain
from blochtrack.support.checks import Vector
from blochtrack.support.errors import InputError, located
from blochtrack.support.files import replacing
from blochtrack.support.user_code import Traits, UserFunction
from blochtrack.sweep.jobs.job import Part, from_rows
from blochtrack.sweep.jobs.probes import Probe
from blochtrack.sweep.jobs.trials import ends
from blochtrack.sweep.kinds.record.plan import FINE, Pass, RecordStudy, Scored, full_filter
from blochtrack.sweep.kinds.record.source import Simulated
from blochtrack.sweep.sampling import probing
from blochtrack.sweep.sampling.task import Task

_GROUPS = 1024
_NEGLIGIBLE = 1e-18  # of the efficiency
Cases = list[tuple[Setup, Any]]  # each with its initial state


def prepare(spec: Simulated, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, record=spec.run().record, dt=spec.dt)


def run(spec: Pass, *paths: Path) -> Part:
    setup, initial = spec.stated.setup, spec.stated.initial
    with open_record(spec.pattern or paths[0], setup.names, spec.reading) as stored:
        record = as_stated(stored, setup, spec.reading)
        whole = partial(modulated, record=record, options=spec.reading)
        setup = whole(setup)
        check_scaled(setup)
        with located(record.name):
            calibration = stated_calibration(record, setup, spec.reading)
            if spec.reading.drift:
                record = follow_drift(record, calibration, setup, initial, spec.reading.drift)
        bayes = make_estimator(setup, record.dt, "bayes")
        diagnostics = diagnose(Driver(record, calibration, bayes, initial))
        # Every job leaves out the same outliers.
        calibration = replace(calibration, limits=diagnostics.limits)
        method = spec.method or full_filter(setup, record.dt)
        if spec.action == "scan":
            cases = [(whole(candidate.setup), candidate.initial) for candidate in spec.candidates]
            return from_rows(_scan(record, calibration, method, cases))
        driver = Driver(record, calibration, make_estimator(setup, record.dt, method), initial)
        if spec.action == "score":
            return _score(driver, spec.scored)
        return _check(driver, method, diagnostics)


def _check(driver: Driver, method: str, diagnostics: Diagnostics) -> Part:
    record = driver.record
    chunks = (driver.calibration.read(record, span) for span in record.spans(kernels.WIDTH))
    total = sum(driver.log_likelihood(chunk).sum() for chunk in chunks)
    findings = judge(diagnostics).findings + judge_a_pass(driver)
    notes = _sample_width_notes(driver.estimator.setup, record.dt, method) + record.source.notes
    row = {"log_likelihood": total, "method": method, "duration": record.dt * record.longest}
    row |= {"findings": json.dumps(list(map(vars, findings))), "notes": " ".join(notes)}
    return from_rows([row])


def _sample_width_notes(setup: Setup, dt: float, method: str) -> list[str]:
    if method == "optimal" or coarseness(setup, dt) <= FINE:
        return []
    has_optimal = not (needs_engine(setup) or refusal("optimal", [setup], [dt]))
    remedy = ", or method optimal" if has_optimal else ""
    return [
        f"The filter {method} is only approximate on samples as wide as {dt:.3g}, and the errors "
        f"and intervals leave that bias out. Use narrower samples{remedy}."
    ]


def _log_likelihoods(
    record: Record, calibration: Calibration, method: str, cases: Cases
) -> list[float | InputError]:
    """For each case, the total or the reason why the filter cannot give it."""
    totals: list[Any] = [0.0] * len(cases)
    drivers: dict[int, Driver] = {}
    for span in record.spans(together=kernels.WIDTH):
        chunk = calibration.read(record, span)
        for i, (setup, initial) in enumerate(cases):
            if isinstance(totals[i], InputError):
                continue
            try:
                if i not in drivers:
                    estimator = make_estimator(setup, record.dt, method)
                    drivers[i] = Driver(record, calibration, estimator, initial)
                totals[i] += drivers[i].log_likelihood(chunk).sum()
            except InputError as error:
                totals[i] = error
    return totals


def _scan(
    record: Record, calibration: Calibration, method: str, cases: Cases
) -> list[dict[str, Any]]:
    """A scan may reach setups that are too far from the record for `optimal`. They get `bayes`."""
    totals = _log_likelihoods(record, calibration, method, cases)
    rows = [{"log_likelihood": total, "method": method} for total in totals]
    if refused := [i for i, total in enumerate(totals) if isinstance(total, InputError)]:
        again = _log_likelihoods(record, calibration, "bayes", [cases[i] for i in refused])
        for i, total in zip(refused, again, strict=True):
            if isinstance(total, InputError):
                raise total
            rows[i] = {"log_likelihood": total, "method": "bayes"}
    return rows


class _Score:
    """An estimator's overlap with the full filter's state, summed in independent groups.

    The groups are shots. Where there are few, each is cut into stretches of time. The estimate,
    the ceiling and the blind guess are all scored at the bins' ends.
    """

    def __init__(self, record: Record, setup: Setup, point: Scored) -> None:
        self.record = record
        width = point.delta_t or record.dt
        self.factor = round(width / record.dt)
        if abs(width / record.dt - self.factor) > 1e-6 * self.factor:
            nearest = max(self.factor, 1) * record.dt
            raise InputError(
                f"delta_t = {width:g} is not a multiple of the record's dt = {record.dt:g}. "
                f"Use {nearest:.8g}, for example."
            )
        if self.factor > record.lengths.max():
            raise InputError(f"delta_t = {width:g} is longer than every shot. Remove it.")
        self.estimator = make_estimator(setup, width, point.estimator, point.tau)
        self.stretches = math.ceil(16 / np.count_nonzero(record.lengths))
        self.sums = np.zeros((4, _GROUPS))  # of 1, the overlap, the length and the blind length

    def add(self, chunk: Chunk, reference: np.ndarray, blind: np.ndarray, initial: Vector) -> None:
        """Score against the states reference[shot, sample, 3], and the blind F[shot, sample]."""
        values = chunk.values
        factor = self.factor
        if chunk.span.first == 0:
            self.tracker = Runner(self.estimator, self.record.initial(initial)[chunk.span.rows])
            self.left = values[:, :0]
        ends = np.arange(factor - 1 - self.left.shape[1], values.shape[1], factor)
        values = np.concatenate([self.left, values], axis=1)
        self.left = values[:, len(ends) * factor :].copy()
        shape = len(values), len(ends), factor, values.shape[2]
        estimates = np.empty((*shape[:2], 3))
        bins = values[:, : len(ends) * factor].reshape(shape).mean(axis=2)
        self.tracker.feed(bins, estimates, np.searchsorted(ends, chunk.lengths))

        states = reference[:, ends]
        overlap = np.einsum("stx,stx->st", estimates, states) / (norms(estimates) + 1e-300)
        shots = np.array(chunk.span.shots)[:, None]
        whole = np.maximum(self.record.lengths[shots], 1)
        stretch = (chunk.span.first + ends) * self.stretches // whole
        groups = (shots * self.stretches + stretch) % _GROUPS
        valid = ends < chunk.lengths[:, None]
        for row, values in enumerate((valid, overlap, norms(states), blind[:, ends])):
            self.sums[row] += np.bincount(groups[valid], values[valid], _GROUPS)

    def result(self) -> dict[str, float]:
        counts, overlaps, lengths, blind = self.sums[:, self.sums[0] > 0]
        fidelity, stderr = _ratio_of_sums(overlaps, counts)
        fraction, fraction_stderr = _ratio_of_sums(overlaps, lengths)
        return {
            "fidelity": fidelity,
            "stderr": stderr,
            "length": lengths.sum() / counts.sum(),
            "samples": int(counts.sum()),
            "fidelity_blind": round(blind.sum() / counts.sum(), 7),
            "share_of_ceiling": fraction,
            "share_of_ceiling_stderr": fraction_stderr,
        }


def _ratio_of_sums(numerators: np.ndarray, denominators: np.ndarray) -> tuple[float, float]:
    """Give the ratio estimator over independent groups, and its error by the delta method."""
    total = denominators.sum() + 1e-300
    ratio = numerators.sum() / total
    residuals = (numerators - ratio * denominators) / total
    groups = len(residuals)
    variance = residuals @ residuals * groups / (groups - 1) if groups > 1 else math.nan
    return ratio, math.sqrt(variance)


def _unmonitored_setup(setup: Setup) -> Setup:
    """Let the detectors dephase the qubit as before and tell nothing, so that the mean remains."""
    detectors = [
        replace(d, eta=d.eta * _NEGLIGIBLE, tau_meas=d.tau_meas / _NEGLIGIBLE)
        if isinstance(d, Detector)
        else replace(d, eta=d.eta * _NEGLIGIBLE)
        for d in setup.detectors
    ]
    return replace(setup, detectors=detectors)


def _score(full: Driver, points: Sequence[Scored]) -> Part:
    scores = [_Score(full.record, plain(full.estimator.setup), point) for point in points]
    unmonitored = make_estimator(_unmonitored_setup(full.estimator.setup), full.record.dt, "bayes")
    blind = Driver(full.record, full.calibration, unmonitored, full.initial)
    uncut = any(isinstance(score.estimator, UserEstimator) for score in scores)
    for tracked in full.run(full.record.spans(1 if uncut else kernels.WIDTH, uncut)):
        chunk = tracked.chunk._replace(values=tracked.seen)
        blind_fidelity = norms(blind.feed(tracked.chunk).states[:, 1:])
        for score in scores:
            score.add(chunk, tracked.states[:, 1:], blind_fidelity, full.initial)
    return from_rows([score.result() for score in scores])


def try_out(study: RecordStudy, function: UserFunction) -> Iterator[Traits]:
    if function.given({}) in study.window:
        yield traits_of(function)
    if function.given({}) in study.algorithm:
        case = study.stated_case()
        task = Task(case.setup, case.initial)
        for width in ends(study.delta_t or []):
            estimator = UserEstimator(function, case.setup, width)
            estimator.check_for_study(probing.record_of(task, width))
            yield function.traits._replace(nanoseconds=probing.nanoseconds(task, estimator))


def probes(spec: Pass) -> list[Probe]:
    return [
        (probing.probe_estimator, point.estimator, spec.stated.setup, point.delta_t)
        if point.delta_t
        else (probing.probe_window, point.estimator)
        for point in spec.scored
    ]
