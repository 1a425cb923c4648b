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


def _start(k: int, hum: RingUp, problem: Problem, model: Model) -> Posed:
    """Pose the problem with that baseline, in place of any line of a random phase there."""
    for size, (_, term) in adopted_terms(problem, model).items():
        is_line = size.part == "noise" and term.kind == "line"
        if is_line and abs(term.angular_frequency - 1 / hum.time) * hum.samples * hum.dt < math.pi:
            return _start(k, hum, *remove_term(problem, model, size))
    hums = list(model.ring_ups or [None] * len(model.quadratures))
    hums[k] = hum._replace(across=(0.0, 0.0) if model.quiet[k] else ())
    return problem.freeing(problem.table.where("baseline", k)), model.ringing(hums)


def propose(d: Diagnostics) -> Iterator[Extension]:
    """Look for a steady oscillation in each detector's mean record, beside the model's."""
    if not (d.origin and d.is_exact) or d.calibration or d.origin.data.record.overlap:
        return
    problem = d.origin.problem
    counts = d.valid.sum(axis=0)
    is_forbidden = problem.blocking(["baseline"]) or problem.guess.baselines
    if is_forbidden or counts.max() < FEWEST_SHOTS or len(counts) < 4:
        return
    t = np.arange(len(counts)) + d.skipped + 0.5
    for k in (k for k in range(len(d.noise)) if d.can_free("baseline", k)):
        sums = np.sum((d.values - d.mean_signal())[:, :, k] * d.valid, axis=0)
        sums -= sums.sum() * counts / counts.sum()
        frequency = spectra.peak_frequency(sums[None])
        wave = np.exp(1j * math.tau * frequency * t)
        size, late = (2 * sums[n:] @ wave[n:] / counts[n:].sum() for n in (0, len(t) // 2))
        score = d.innovations[:, :, k].sum(axis=0) @ wave
        gain = net_gain(abs(score) ** 2 / d.count, d.count, 2, len(t))
        if not gain or frequency * len(t) < 1 or (late / size).real < _STEADY:
            continue
        time = d.dt / math.tau / frequency
        hum = RingUp(time, d.dt, problem.record.longest, (), (size.real, size.imag), is_hum=True)
        seen = (
            f"{d.names([k])} has a line at about the frequency {frequency / d.dt:.3g}, with the "
            "same phase in every shot. Remove that hum or spur at its source."
        )
        remedy = Remedy("that line as its baseline", {}, partial(_start, k, hum))
        [row] = problem.table.where("baseline", k)
        damage = harm.of_a_departure(abs(size) / math.sqrt(2))
        yield Extension("spectrum", seen, "", gain, damage, (remedy,), subject=row.name)
