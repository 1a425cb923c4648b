"""Technical noise that the filter follows by hidden levels, leakage, and an AC coupling.

The probe of each is so small that the likelihood is linear in its variance, and so it needs only
the fewest levels.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from blochtrack.lab import spectra
from blochtrack.lab.fit.diagnosis.diagnostics import Diagnostics
from blochtrack.lab.fit.diagnosis.extensions.extension import Extension, Remedy
from blochtrack.lab.fit.estimation.candidates import ONE_ERROR
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.score_tests import ScoreStatistic
from blochtrack.lab.fit.estimation.significance import DECISIVE, SIGNIFICANT, bic_penalty
from blochtrack.lab.fit.estimation.terms import (
    FEWEST_LEVELS,
    Posed,
    Term,
    add_term,
    adopted_terms,
    has_room,
    offset_name,
    with_term,
)
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.drift import shortest_time
from blochtrack.lab.likelihood.jumps import only_jumps
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.model import Detector, Leakage, Noise, Setup
from blochtrack.qubit.model.maps import rates
from blochtrack.qubit.model.noise import DRIVES, LEAKAGE, RATES

_STEP = 0.3  # the size of a probe, over what one shot or one correlation time resolves
_LEAKED = 0.01  # the fraction of the shots that leak in a probe
_LEVELS = 0, 1.3, -1.3  # that they show
_MOST_GROWTH = 60  # from a probe's variance to that of the start
_SHORTFALL = 2  # in log-likelihood, since a probe has neither the best time nor the best place
_SLIGHT = 2e-4  # of the gain in one tau_meas; it is that of an offset of 0.02
_MOST_DATASETS = 3


class Coupling(NamedTuple):
    """An AC coupling of the detector k."""

    k: int
    corner: float
    subject: str = "highpass"


def _offset_probes(d: Diagnostics, data: Data, duration: float) -> Iterator[Term | Coupling]:
    """List slow noise and lines on each detector's offset, and on all together."""
    setup = d.setup
    is_cut = bool(data.record.overlap)
    times = [max(duration / 8, 4 * d.dt), None]
    if is_cut:
        times = [shortest_time(setup, data.record) * factor for factor in (1 / 8, 1)]
    for name, k in (
        {"offset": 0} | {offset_name(setup, k): k for k in range(len(d.noise))}
    ).items():
        tau = setup.tau_meas[k]
        for time in times:
            yield Term(name, Noise(_STEP * math.sqrt(tau / (2 * time if time else duration)), time))
        if is_cut or d.values.shape[1] < 4:  # the spectrum shows any line in long shots
            continue
        frequencies = [spectra.peak_frequency(d.innovations[:, :, k]) / d.dt]
        drive = math.hypot(*setup.rabi) / math.tau
        if name == "offset" and drive and not only_jumps(setup):  # a fit absorbs a line in its band
            frequencies += [drive + side / duration for side in (-0.4, 0.4)]
        slowest = 0.5 / duration  # a slower line is an offset of the whole shot
        size = 2 * _STEP * math.sqrt(tau / duration)
        yield from (Term(name, Noise(size, None, "line", f)) for f in frequencies if f > slowest)
        assert d.origin
        if name == offset_name(setup, k) and not any(d.origin.model.highpass[k : k + 1]):
            yield Coupling(k, _STEP**2 / math.pi / duration)


def _jump_rates(setup: Setup) -> dict[str, float]:
    """Give the rates up and down, without their noise."""
    up = setup.excited_population
    return {name: p / (setup.t1 or math.inf) for name, p in zip(RATES, (up, 1 - up), strict=True)}


def _qubit_probes(d: Diagnostics, data: Data, duration: float) -> Iterator[Term]:
    """List a rate that switches, or else leakage and a drive and a detuning that vary."""
    setup = d.setup
    time = duration if data.record.overlap else None
    if only_jumps(setup):
        for name, rate in _jump_rates(setup).items():
            if rate * d.count * d.dt > DECISIVE:
                yield Term(name, Noise(2 * _STEP * rate, time, "telegraph"))
        return
    size = _STEP * max(1 / duration, rates(setup).dephasing / 2)
    time = time and min(time, 10 / size)
    drives = [rabi for rabi in (setup.rabi, *(pulse.rabi for pulse in setup.pulses)) if any(rabi)]
    for component in sorted({2, *(int(np.abs(rabi).argmax()) for rabi in drives[:1])}):
        yield Term(DRIVES[component], Noise(size, time))
    is_dispersive = any(isinstance(detector, Detector) for detector in setup.detectors)
    if is_dispersive and not (setup.leakage or setup.cavity):
        stay = time and max(20 * d.dt, 8 * min(setup.tau_meas))
        rate = 2 * _LEAKED / (stay or duration)
        yield from (Term(LEAKAGE, Leakage(rate, stay, level)) for level in _LEVELS)


def _subtract_mean_rate(model: Model, term: Term) -> Model:
    """Take the mean of a rate that switches out of the steady rates."""
    if term.name not in RATES:
        return model
    steady = _jump_rates(model.setup)
    steady[term.name] -= term.value.mean
    total = sum(steady.values())
    setup = replace(model.setup, t1=1 / total, excited_population=steady["rate_up"] / total)
    return replace(model, setup=setup)


def _add_coupling(problem: Problem, model: Model, coupling: Coupling) -> tuple[Model, Term]:
    """Undo an AC coupling. What it held when a shot began is a Gaussian offset of that shot."""
    k, corner, _ = coupling
    memory = Noise(math.sqrt(math.pi * corner * model.setup.tau_meas[k]))
    corners = dict.fromkeys(problem.table.where("highpass", k), corner)
    return model.with_values(corners), Term(offset_name(model.setup, k), memory)


def probes(d: Diagnostics, problem: Problem, model: Model, data: Data) -> dict[Any, Model]:
    """Give the probe of each kind of noise that the record could have."""
    if not d.is_exact or not has_room(model.setup):
        return {}
    duration = float(np.median(data.lengths[data.lengths > 0])) * data.dt
    keys: list[Term | Coupling] = list(_qubit_probes(d, data, duration))
    if d.calibration:  # another emission knows only its two levels
        keys = [key for key in keys if key[0] in RATES]
    else:
        keys += _offset_probes(d, data, duration)
    models = {}
    for key in keys:
        base, term = (
            _add_coupling(problem, model, key) if isinstance(key, Coupling) else (model, key)
        )
        if term.name != LEAKAGE and term.value.kind != "telegraph":
            term = term._replace(value=replace(term.value, levels=FEWEST_LEVELS))
        models[key] = with_term(_subtract_mean_rate(base, term), term)
    return models


def _start(term: Term, held: tuple[str, ...], problem: Problem, model: Model) -> Posed:
    """Pose the problem with a further term. Under a rate that switches, the steady ones follow."""
    wide, start = add_term(problem, _subtract_mean_rate(model, term), term, held)
    if term.name in RATES:
        steady = wide.table.among([wide.table["t1"], wide.table["excited_population"]])
        doubted = [*wide.doubted, *steady.without([*wide.free, *wide.optional])]
        wide = replace(wide, doubted=wide.table.among(doubted)).freeing(steady)
    return wide, start


def remedy_of(term: Term, *held: str) -> Remedy:
    """Give the wider model that has this term, of which some fields may be held."""
    cause = LEAKAGE if term.name == LEAKAGE else "that noise"
    return Remedy(cause, {}, partial(_start, term, held), term.group)


def _start_white(term: Term, problem: Problem, model: Model) -> Posed:
    """Pose that problem without the whitening, which has only imitated the term."""
    for [k] in (row.indices for row in problem.free.where("whitening")):
        passed = (1 - sum(model.quadratures[k].whitening)) ** 2
        taus = {row: model.value(row) * passed for row in problem.free.where("tau_meas", k)}
        model = model.with_values(taus).with_quadrature(k, whitening=())
    return _start(term, (), problem, model)


def _in_place_of_whitening(term: Term, problem: Problem, model: Model) -> Iterator[Remedy]:
    """Give the model in which slow noise on an offset takes the place of a fitted whitening."""
    is_slow_noise = term.subject.endswith("offset gaussian")
    if is_slow_noise and model.order and problem.free.where("whitening"):
        yield Remedy("that noise", {}, partial(_start_white, term), term.group)


def _start_coupled(coupling: Coupling, problem: Problem, model: Model) -> Posed:
    model, term = _add_coupling(problem, model, coupling)
    rows = problem.table.where("highpass", coupling.k)
    problem = replace(problem, optional=problem.table.among([*problem.optional, *rows]))
    return add_term(problem.freeing(rows), model, term, ["time"])


def _remedies(
    key: Term | Coupling, step: float, problem: Problem, model: Model
) -> Iterator[Remedy]:
    """Scale a probe to where its score points. What varies over the shots may have been swept."""
    step = float(np.clip(step, 1, _MOST_GROWTH))
    if isinstance(key, Coupling):
        start = partial(_start_coupled, key._replace(corner=key.corner * step))
        yield Remedy("an AC coupling", {}, start, "highpass")
        return
    name, value = key
    if name == LEAKAGE:
        yield remedy_of(Term(name, replace(value, rate=value.rate * step)))
        return
    factor = min(math.sqrt(step), 0.8 / _STEP) if name in RATES else math.sqrt(step)
    term = Term(name, replace(value, size=value.size * factor))
    yield from _in_place_of_whitening(term, problem, model)
    yield remedy_of(term)
    name = "t1" if name in RATES else name
    if name in (*DRIVES, "t1") and problem.record.factors is None:
        for dataset in problem.record.unused_of_each_shot[:_MOST_DATASETS]:
            yield Remedy(f"a sweep of {name}", {"scale_by": f"{name}={dataset}", "free": [name]})


def _companions(d: Diagnostics, problem: Problem, count: int) -> Iterator[Extension]:
    """Give slow noise on an offset a faster part, which needs next to no evidence.

    Real noise is seldom one Lorentzian. Its part in the qubit's band hides in the qubit's signal,
    and so biases tau_meas long before it shows.
    """
    assert d.origin
    model = d.origin.model
    if model.highpass or not (problem.adopts and has_room(d.setup)):
        return
    for name, value in adopted_terms(problem, model).values():
        if not (name.endswith("offset") and value.kind == "gaussian"):
            continue
        time = max(min(d.origin.data.duration, value.time or math.inf) / 8, 4 * d.dt)
        term = Term(name, Noise(value.size / 2, time, levels=FEWEST_LEVELS))
        remedies = list(_in_place_of_whitening(term, problem, model))
        if not d.origin.data.record.overlap:  # in a long shot, the probes see it
            remedies.append(remedy_of(term, "time"))
        if remedies and [x.kind for x in d.setup.noise[name]].count("gaussian") == 1:
            gain = ONE_ERROR / count
            yield Extension("spectrum", "", "", gain, 0, tuple(remedies), needed=ONE_ERROR)


def propose(
    d: Diagnostics,
    problem: Problem,
    statistics: Mapping[Any, ScoreStatistic],
    count: int,
    drifts: bool,
) -> Iterator[Extension]:
    """Propose the most promising probe of each kind of noise, if it promises enough.

    An offset that is known to drift over the shots needs less evidence within each.
    """
    assert d.origin
    yield from _companions(d, problem, count)
    by_subject: dict[str, list[Term | Coupling]] = {}
    for key in (key for key in statistics if isinstance(key, Term | Coupling)):
        by_subject.setdefault(key.subject, []).append(key)
    for subject, keys in by_subject.items():
        key = max(keys, key=lambda key: statistics[key].gain)
        gain, step, _, rivals, _ = statistics[key]
        starts = d.values.shape[1] / 2 if subject.endswith("line") else len(keys)
        needed = (SIGNIFICANT + 1 if rivals else DECISIVE) + math.log(starts)
        is_slow_offset = subject.endswith("offset gaussian")
        if drifts and is_slow_offset:
            needed = SIGNIFICANT
        is_slight = "offset" in subject and gain / count * d.noise.max() ** 2 < _SLIGHT
        if isinstance(key, Term) and is_slow_offset and d.origin.data.record.overlap:
            is_slight |= key.value.size * math.sqrt(step) < d.left_by_lines()
        if gain < needed - _SHORTFALL or (is_slight and not rivals):
            continue
        code = "spectrum"
        seen = "The record has passed a high-pass, such as an AC coupling."
        if isinstance(key, Term):
            code = "mixed_shots"
            seen = f"The shots do not follow one model: {key.name} varies from one to another."
        remedies = tuple(_remedies(key, step, problem, d.origin.model))
        if is_slow_offset and problem.free.where("whitening"):  # it may spare all of that
            gain += bic_penalty(count, sum(d.origin.model.orders))
        promise = max(gain - needed, 1) / count
        yield Extension(code, seen, "", promise, 0, remedies, subject=subject, needed=needed)


def describe(term: Term, duration: float) -> tuple[str, str]:
    """Give a fitted term's code, and say what it is and how to mend it."""
    name, value = term
    if name == LEAKAGE:
        return "extra_level", (
            f"The qubit leaks at the rate {value.rate:.2g}, to a level at u = {value.signal:.2g}. "
            "Lower the power of the readout or of the drive."
        )
    what = "The offset" if name == "offset" else name
    if value.kind == "line":
        return "spectrum", (
            f"{what} has a line at the frequency {value.frequency:.4g}, with {value.size:.2g} "
            "times the signal's amplitude. Remove that hum or spur at its source."
        )
    when = f"over a time of {value.time:.2g}" if value.time else "from one shot to another"
    seen = f"{what} varies {when}, by an rms of {value.size:.2g}."
    if value.kind == "telegraph":
        seen = f"{what} switches {when}, and is {value.size:.2g} higher in {value.share:.0%}."
    is_fast = name.endswith("offset") and (value.time or math.inf) < duration
    if is_fast and value.kind == "gaussian":
        seen += " Any faster part of that noise counts towards tau_meas, and can bias the rates."
    return "spectrum" if is_fast else "mixed_shots", f"{seen} Look for its source."
