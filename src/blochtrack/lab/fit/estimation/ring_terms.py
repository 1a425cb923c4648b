"""The terms of a ring-up: where a fit starts them, and how many the record supports."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blochtrack.lab.fit.estimation import signs
from blochtrack.lab.fit.estimation.coordinates import RING_UPS, Coordinates
from blochtrack.lab.fit.estimation.optimiser import Optimum, maximise, start_of
from blochtrack.lab.fit.estimation.significance import bic_penalty, supported_terms
from blochtrack.lab.likelihood.calibration import Calibration, Quadrature
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.ring_up import CURVES, RingUp, basis
from blochtrack.qubit.parameters import Parameters

_MOST_TERMS, _FURTHER = 16, 3  # of a curve, and to try at a time
_ROUNDS = 5


def _mean(data: Data, k: int, quadrature: Quadrature) -> tuple[np.ndarray, float]:
    """Give the mean record of one quadrature, and the variance of its samples."""
    u = Calibration((quadrature,)).apply(data.values[:, :, k : k + 1])[:, :, 0] * data.valid
    mean = u.sum(axis=0) / data.valid.sum(axis=0).clip(1)
    return mean, float((u - mean)[data.valid].var()) + 1e-300


def _regress_mean_record(data: Data, k: int, model: Model, samples: int) -> RingUp:
    """Give the time and the terms that describe the mean record best, by the BIC."""
    means = [_mean(data, k, q) for q in (model.quadratures[k], model.quiet[k]) if q]
    first, by_time = model.history, []
    weights = np.sqrt(data.valid.sum(axis=0))[first:]
    most = int(np.clip(data.samples // 4, 1, _MOST_TERMS))
    for time in np.geomspace(0.5, max(data.samples / RING_UPS / 2, 0.6), 12).tolist():
        curves = basis(time, most, data.samples)[first:]
        design = np.c_[np.ones(len(curves)), curves] * weights[: len(curves), None]
        cost = 0.0
        terms: list[tuple[float, ...]] = []
        for mean, variance in means:
            target, fits = (mean[first:] * weights)[: len(curves)], []
            for count in range(1, min(most, max(int(data.samples / time / 2), 1)) + 1):
                solution = np.linalg.lstsq(design[:, : count + 1], target, 1e-3)[0]
                left = np.linalg.norm(design[:, : count + 1] @ solution - target) ** 2 / variance
                fits.append(
                    (left / 2 + bic_penalty(data.count, count), tuple(solution[1:].tolist()))
                )
            cost, terms = cost + min(fits)[0], [*terms, min(fits)[1]]
        baseline, across = (*terms, ())[:2]
        by_time.append((cost, RingUp(time * data.dt, data.dt, samples, (), baseline, across)))
    return min(by_time)[1]


def starts(model: Model, free: Parameters, data: Data) -> Iterator[Model]:
    """Yield starts with each free sign, and with a signal that begins at nothing or in full."""
    stated = (() if free.where("baseline", k) else x for k, x in enumerate(model.baselines))
    model = replace(model, baselines=tuple(stated))
    ring_ups = [
        _regress_mean_record(data, k, model, data.record.longest)
        if free.of_parts("ring_up").where("baseline", k) or free.where("envelope", k)
        else None
        for k in range(len(model.quadratures))
    ]
    for missing in 1.0, 0.0:
        curves = [
            x
            and x._replace(
                envelope=(missing,) if free.where("envelope", k) else (),
                baseline=x.baseline if free.where("baseline", k) else (),
            )
            for k, x in enumerate(ring_ups)
        ]
        start = model.ringing(curves)
        yield from (
            signs.flipped(start, free, f) for f in [signs.NO_FLIP, *signs.flips(start, free)]
        )


def _sizes(model: Model) -> list[dict[str, int]]:
    """Count the terms of each detector's curves."""
    return [
        {key: len(getattr(ring_up, key)) for key in CURVES if ring_up and not ring_up.is_hum}
        for ring_up in model.ring_ups
    ]


def _resize(model: Model, sizes: list[dict[str, int]]) -> Model:
    """Give the curves those numbers of terms."""
    return model.ringing(
        [x and x.with_sizes(n) for x, n in zip(model.ring_ups, sizes, strict=True)]
    )


def _supported_sizes(
    model: Model, free: Parameters, excerpt: Data, data: Data
) -> list[dict[str, int]]:
    """Give the number of each curve's terms by the BIC, on a quadratic model of the likelihood."""
    most = int(np.clip(data.samples // 4, 1, _MOST_TERMS))
    sizes = [
        {key: n and min(n + _FURTHER, max(most, n)) for key, n in counts.items()}
        for counts in _sizes(model)
    ]
    wide = start_of(Coordinates(_resize(model, sizes), free, excerpt), data)
    kept = [
        i for i, row in enumerate(wide.coordinates.rows) if row.key != "time" and not wide.bounds[i]
    ]
    rows, scores = [wide.coordinates.rows[i] for i in kept], wide.scores.of(kept)
    covariance = np.linalg.inv(scores.information + np.eye(len(kept)))
    top = wide.x[kept] + covariance @ scores.gradient
    for k, key in ((k, key) for k, counts in enumerate(sizes) for key in counts if counts[key]):
        if terms := [i for i, row in enumerate(rows) if (row.key, row.indices) == (key, (k,))]:
            later = terms[1:]  # the first term always stays
            sizes[k][key] = 1 + supported_terms(
                top[later], covariance[np.ix_(later, later)], data.count
            )
    return sizes


def select_terms(optimum: Optimum, free: Parameters, excerpt: Data, data: Data) -> Optimum:
    """Choose the numbers of terms and maximise, in turns."""
    seen = [_sizes(optimum.model)]
    for _ in range(_ROUNDS if optimum.model.ring_ups else 0):
        if (sizes := _supported_sizes(optimum.model, free, excerpt, data)) in seen:
            break
        seen.append(sizes)
        optimum = maximise(Coordinates(_resize(optimum.model, sizes), free, excerpt), data)
    return optimum
