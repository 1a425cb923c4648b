"""One pass over a record: to check the fit, to score estimators, or to scan the likelihood."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from blochtrack import kernels
from blochtrack.config.reading import ReadingConfig
from blochtrack.errors import InputError
from blochtrack.estimators import Estimator
from blochtrack.model import Setup, setup_from_dict
from blochtrack.records.record import Chunk, Record, open_record
from blochtrack.studies.parts import Part, from_rows
from blochtrack.theory.ensemble import rates
from blochtrack.tracker import Tracker, make_estimator

_FINE = 0.02  # of dt times the fastest rate; up to there `bayes` stands in for `optimal`
_GROUPS = 1024


def run(spec: dict[str, Any], path: Path) -> Part:
    setup, initial = setup_from_dict(spec["setup"]), spec["initial"]
    reading = spec["reading"] | ({"axes": "shot,time,detector"} if spec["simulate"] else {})
    with open_record(path, setup, ReadingConfig.model_validate(reading)) as record:
        method = spec["method"] or _full_filter(setup, record.dt)
        if spec["action"] == "scan":
            cases = [(setup_from_dict(p["setup"]), p["initial"]) for p in spec["points"]]
            return {"log_likelihood": _log_likelihoods(record, method, cases)}
        if spec["action"] == "score":
            return _score(record, make_estimator(setup, record.dt, method), initial, spec["points"])
        findings = [finding.in_words(flags=False) for finding in record.findings(setup, initial)]
        for text in record.source.notes + findings:
            logging.getLogger(__name__).warning("%s: %s", path.name, text)
        stated = _log_likelihoods(record, method, [(setup, initial)])[0]
        return from_rows([{"log_likelihood": stated, "method": method, "fit": " ".join(findings)}])


def _full_filter(setup: Setup, dt: float) -> str:
    if dt * rates(setup).fastest > _FINE:
        with suppress(InputError):
            make_estimator(setup, dt, "optimal")
            return "optimal"
    return "bayes"


def _tracker(estimator: Estimator, initial: Sequence[float], chunk: Chunk) -> Tracker:
    return Tracker(estimator, np.tile(np.array(initial, float), (len(chunk.shots), 1)))


def _log_likelihoods(record: Record, method: str, cases: list[tuple[Setup, Any]]) -> np.ndarray:
    filters = [(make_estimator(setup, record.dt, method), initial) for setup, initial in cases]
    totals = np.zeros(len(cases))
    for chunk in record.chunks(together=kernels.WIDTH):
        if chunk.first == 0:
            trackers = [_tracker(estimator, initial, chunk) for estimator, initial in filters]
        totals += [tracker.feed(chunk.values, None, chunk.lengths).sum() for tracker in trackers]
    return totals


class _Score:
    """An estimator's overlap with the full filter's state, summed in independent groups.

    The groups are shots. Where there are few, each is cut into stretches of time.
    """

    def __init__(self, record: Record, setup: Setup, point: dict[str, Any]) -> None:
        self.record, width = record, point.get("delta_t", record.dt)
        self.factor = round(width / record.dt)
        if abs(width / record.dt - self.factor) > 1e-6 * self.factor:
            nearest = max(self.factor, 1) * record.dt
            raise InputError(
                f"delta_t = {width:g} is not a multiple of the record's dt = {record.dt:g}. "
                f"Use {nearest:.8g}, for example."
            )
        if self.factor > record.lengths.max():
            raise InputError(f"delta_t = {width:g} is longer than every shot. Remove it.")
        self.estimator = make_estimator(setup, width, point["estimator"], point.get("tau"))
        self.stretches = math.ceil(16 / np.count_nonzero(record.lengths))
        self.sums = np.zeros((3, _GROUPS))  # samples, overlap, length

    def add(self, chunk: Chunk, reference: np.ndarray, initial: Sequence[float]) -> None:
        values, factor = chunk.values, self.factor
        if chunk.first == 0:
            self.tracker, self.left = _tracker(self.estimator, initial, chunk), values[:, :0]
        ends = np.arange(factor - 1 - self.left.shape[1], values.shape[1], factor)
        values = np.concatenate([self.left, values], axis=1)
        self.left = values[:, len(ends) * factor :].copy()
        shape = len(values), len(ends), factor, values.shape[2]
        estimates = np.empty((*shape[:2], 3))
        self.tracker.feed(values[:, : len(ends) * factor].reshape(shape).mean(axis=2), estimates)

        truth, valid = reference[:, ends], ends < chunk.lengths[:, None]
        sizes = np.sqrt(np.einsum("stx,stx->st", estimates, estimates)) + 1e-300
        overlap = np.einsum("stx,stx->st", estimates, truth) / sizes
        length = np.sqrt(np.einsum("stx,stx->st", truth, truth))
        shots = np.array(chunk.shots)[:, None]
        stretch = (chunk.first + ends) * self.stretches // np.maximum(self.record.lengths[shots], 1)
        groups = ((shots * self.stretches + stretch) % _GROUPS)[valid]
        for row, weights in enumerate((None, overlap[valid], length[valid])):
            self.sums[row] += np.bincount(groups, weights, _GROUPS)

    def result(self) -> dict[str, float]:
        counts, overlaps, lengths = self.sums[:, self.sums[0] > 0]
        mean, groups = overlaps.sum() / counts.sum(), len(counts)
        spread = np.sum((overlaps - mean * counts) ** 2) * groups / max(groups - 1, 1)
        stderr = math.sqrt(spread) / counts.sum() if groups > 1 else math.nan
        length = lengths.sum() / counts.sum()
        return {"fidelity": mean, "stderr": stderr, "length": length, "samples": counts.sum()}


def _score(record: Record, full: Estimator, initial: Sequence[float], points: list) -> Part:
    scores = [_Score(record, full.setup, point) for point in points]
    for chunk in record.chunks(together=kernels.WIDTH):
        if chunk.first == 0:
            tracker = _tracker(full, initial, chunk)
        reference = np.empty((*chunk.values.shape[:2], 3))
        tracker.feed(chunk.values, reference)
        for score in scores:
            score.add(chunk, reference, initial)
    return from_rows([score.result() for score in scores])
