"""Hum with the same phase in every shot, as under a trigger from the mains. It is a baseline."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.diagnosis import harm
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.significance import FEWEST_SHOTS, net_gain
from blochtrack.lab.fit.estimation.terms import Posed, adopted_terms, remove_term
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.likelihood.ring_up import RingUp

_STEADY = 0.7  # of its amplitude, which a shot's second half has to show; a transient shows less


def _start(hums: dict[int, RingUp], problem: Problem, model: Model) -> Posed:
    """Pose the problem with these baselines, in place of any line of a random phase there."""
    for size, (_, term) in adopted_terms(problem, model).items():
        if size.part == "noise" and term.kind == "line":
            detuning = min(abs(term.angular_frequency - 1 / hum.time) for hum in hums.values())
            if detuning * problem.record.longest * problem.record.dt < math.pi:
                return _start(hums, *remove_term(problem, model, size))
    ring_ups = list(model.ring_ups or [None] * len(model.quadratures))
    for k, hum in hums.items():
        ring_ups[k] = hum._replace(across=(0.0, 0.0) if model.quiet[k] else ())
        problem = problem.freeing(problem.table.where("baseline", k))
    return problem, model.ringing(ring_ups)


def _find_oscillation(d: Diagnostics, k: int, samples: int) -> tuple[RingUp, float] | None:
    """Give a steady oscillation in a detector's mean record beside the model's, with its gain."""
    counts = d.valid.sum(axis=0)
    t = np.arange(len(counts)) + d.skipped + 0.5
    sums = np.sum((d.values - d.mean_signal())[:, :, k] * d.valid, axis=0)
    sums -= sums.sum() * counts / counts.sum()
    frequency = spectra.peak_frequency(sums[None])
    wave = np.exp(1j * math.tau * frequency * t)
    size, late = (2 * sums[n:] @ wave[n:] / counts[n:].sum() for n in (0, len(t) // 2))
    score = d.innovations[:, :, k].sum(axis=0) @ wave
    gain = net_gain(abs(score) ** 2 / d.count, d.count, 2, len(t))
    if not gain or frequency * len(t) < 1 or (late / size).real < _STEADY:
        return None
    time = d.dt / math.tau / frequency
    return RingUp(time, d.dt, samples, (), (size.real, size.imag), is_hum=True), gain


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Propose one model with the hum of all detectors, which may so far share a line."""
    if not (d.origin and d.is_exact) or d.calibration or d.origin.data.record.overlap:
        return
    problem = d.origin.problem
    counts = d.valid.sum(axis=0)
    is_forbidden = problem.blocking(["baseline"]) or problem.guess.baselines
    if is_forbidden or counts.max() < FEWEST_SHOTS or len(counts) < 4:
        return
    hums = {}
    gains = {}
    for k in range(len(d.noise)):
        if d.can_free("baseline", k) and (tone := _find_oscillation(d, k, problem.record.longest)):
            hums[k], gains[k] = tone
    if not hums:
        return
    k = max(gains, key=gains.__getitem__)
    seen = (
        f"{d.names(list(hums))} has a line at about the frequency {1 / math.tau / hums[k].time:.3g}"
        ", with the same phase in every shot. Remove that hum or spur at its source."
    )
    remedy = Remedy("that line as its baseline", {}, partial(_start, hums))
    [row] = problem.table.where("baseline", k)
    damage = harm.of_a_departure(math.hypot(*hums[k].baseline) / math.sqrt(2))
    yield Extension("spectrum", seen, "", sum(gains.values()), damage, (remedy,), subject=row.name)
