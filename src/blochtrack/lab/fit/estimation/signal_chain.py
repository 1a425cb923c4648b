"""Fitting the signal chain: a cavity, a ring-up, delays and a carrier.

The search first finds the qubit in a simpler problem that lacks them. Its result starts the fit of
the whole.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from blochtrack.lab.fit.estimation import ring_terms, signs
from blochtrack.lab.fit.estimation.candidates import ROUGH
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.residuals import Residuals
from blochtrack.lab.fit.estimation.search import MEDIUM, Search
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.jumps import coarseness, is_qnd
from blochtrack.lab.likelihood.model import Model
from blochtrack.qubit.estimators import build
from blochtrack.qubit.parameters import Parameter, Parameters
from blochtrack.qubit.simulation.modulation import without_envelopes
from blochtrack.support.errors import InputError

CUTS = 0.4, 0.1  # shares of a shot, after which a ring-up is taken to be over
_LEAK = 0.02  # of a tone that may outlast the rebinning: of the signal's image, or of the noise
_MOST_REBIN, _FEWEST_SAMPLES = 256, 8
_COARSEST = 0.5  # of bins that cancel an offset; wider ones would cost more than the offset does
_FILLED = 5  # over the linewidth, after which the field is at 92 % and its onset still shows
_SHORTER = 1, 0.7, 0.5, 0.35  # a cavity that is left out makes tau_meas come out too long
_RECENTRINGS = 3  # of the record on the delays that are found
_ON_A_SAMPLE = 0.1  # a fitted fraction of a sample, below which the next sample cannot be nearer
_FINALISTS = 32
_MOST_SHIFT = 200  # samples, over which a delay is scanned


def is_involved(problem: Problem) -> bool:
    """Tell whether the problem has a cavity, or frees a ring-up or a delay."""
    return bool(problem.guess.setup.cavity or problem.free.of_parts("ring_up", "delay"))


def carrier_rebin(problem: Problem, data: Data) -> int:
    """Give the fewest samples whose mean cancels the tones that demodulating leaves.

    Real values leave their image at twice the frequency, and a constant offset becomes a tone.
    """
    record = problem.record
    plain = replace(data, record=replace(data.record, frequencies=()))
    counts = np.arange(1, np.clip(np.median(data.lengths) // _FEWEST_SAMPLES, 1, _MOST_REBIN) + 1)
    image, offset = np.zeros((2, len(counts)))

    def leak(frequency: float) -> np.ndarray:
        wave = np.exp(1j * math.tau * frequency * record.dt * counts)
        return np.asarray(abs(wave.cumsum()) / counts * (abs(wave[0] - 1) > 1e-9))

    for k, frequency in enumerate(record.frequencies):
        if not record.source.paired[k]:
            image = np.maximum(image, leak(2 * frequency))
        size = abs(plain.means[k]) / plain.spreads[k] * np.sqrt(counts)
        offset = np.maximum(offset, leak(frequency) * size)
    is_fine = counts * coarseness(problem.guess.setup, record.dt) <= _COARSEST
    for good in (image < _LEAK) & (offset < _LEAK) & is_fine, image <= max(_LEAK, image.min()):
        if good.any():
            break
    return int(counts[good.argmax()])


def simplify(problem: Problem, cut: float) -> Problem:
    """Remove the cavity, hold the delays, and cut that share off a shot if it rings up."""
    record, guess, table = problem.record, problem.guess, problem.table
    free = problem.free.without(problem.free.of_parts("cavity", "ring_up", "delay"))
    setup = guess.setup.without_cavity()
    optional = problem.optional.without(problem.optional.of_parts("cavity"))
    if problem.free.of_parts("ring_up"):
        first = int(cut * np.median(record.lengths[record.lengths > 0]))
        setup, record = without_envelopes(setup.later(first * record.dt)), record.after(first)
        guess = replace(guess, initial=(0.0, 0.0, 0.0), baselines=())
        first_states = [*table.where("initial"), table["preparation_error"]]
        free, optional = free.without(first_states), optional.without(first_states)
        if is_qnd(setup):
            optional = table.among([*optional, table["initial.z"]])
            if record.outcomes is not None:  # those across z tell only of the first state
                along = ~record.outcome_axis[:, :2].any(axis=1)
                record = replace(record, outcomes=record.outcomes * along)
    if not free.without([*free.where("rebin"), *free.where("whitening")]):
        free = table.among([*free, *(table.separate.where("tau_meas") or table.where("eta", 0))])
    return replace(
        problem, record=record, guess=replace(guess, setup=setup), free=free, optional=optional
    )


def _seed(problem: Problem, simple: Search) -> Model:
    """Give the guess with what the simpler problem has shown."""
    fitted, free = simple.optimum.model, problem.free
    rows = Parameters([*free.physical, *free.of_parts("labels", "emission", "highpass")])
    rows = rows.among(simple.free)
    if problem.rings_up:
        rows = rows.without([*rows.where("start"), *rows.where("stop")])
    model = problem.guess.with_values({row: fitted.value(row) for row in rows})
    delays: tuple[float, ...] = ()
    if free.of_parts("delay"):
        delays = problem.record.delays or (0.0,) * len(model.quadratures)
    return replace(model, quadratures=fitted.quadratures, quiet=fitted.quiet, delays=delays)


def _cavities(model: Model, free: Parameters, data: Data) -> Iterator[Model]:
    """Yield starts over the linewidth and tau_meas."""
    [k] = (k for k, d in enumerate(model.setup.detectors) if d.cavity)
    widths = [
        {row: w} for row in free.where("linewidth") for w in np.geomspace(0.03, 1, 5) / data.dt
    ]
    for width in {}, *widths:
        for share in _SHORTER if free.where("tau_meas", k) and free.where("gain", k) else (1,):
            values = {row: model.value(row) * share for row in free.where("tau_meas", k)}
            values |= {row: model.value(row) / math.sqrt(share) for row in free.where("gain", k)}
            yield model.with_values(values | width)


def _fill_before_the_record(model: Model, onset: Parameter) -> Model:
    """Let the tone come on before the record. An empty cavity could only imitate that if fast."""
    assert model.setup.cavity
    return model.with_values({onset: -_FILLED / model.setup.cavity.linewidth})


def _pick_likeliest(models: list[Model], data: Data) -> Model:
    """Pick the likeliest model, or raise an InputError if none suits the record."""
    if not (ranked := rank_by_likelihood(data, models, lambda model: model, models[0].history)):
        build("bayes", models[0].setup, data.dt)  # it says why
        raise InputError("no setup near the guess suits the record. Check the guess.")
    return ranked[0][1]


def _scan_delays(model: Model, free: Parameters, data: Data, larger: Data) -> Model:
    """Scan each delay by whole samples, with either sign of its detector.

    A delay shows only faintly, so the best few on the small excerpt compete on the larger one.
    """
    most = min(data.samples // 2, _MOST_SHIFT)
    for row in free.of_parts("delay"):
        flips = [flip for flip in signs.flips(model, free) if len(flip) == 1]
        of_gain = [f for f in flips if all(r.key == "gain" and r.indices == row.indices for r in f)]
        images = map(partial(signs.flipped, model, free), [signs.NO_FLIP, *of_gain])
        shifts = sorted(range(-most, most + 1), key=abs)
        delays = [{row: model.value(row) + shift * data.dt} for shift in shifts]
        models = [image.with_values(delay) for image in images for delay in delays]
        ranked = rank_by_likelihood(data, models, lambda model: model, model.history)[:_FINALISTS]
        model = _pick_likeliest([finalist for _, finalist in ranked] or models, larger)
    return model


def aligned(problem: Problem, model: Model, whole: bool = False) -> Problem:
    """Apply the model's delays to the record, or only their `whole` samples.

    The likelihood shifts by the rest itself, and more exactly than a filter on a stream can.
    """
    delays, dt = list(model.delays), problem.record.dt
    for [k] in (row.indices for row in problem.free.of_parts("delay") if whole):
        delays[k] = round(delays[k] / dt) * dt
    if not delays:
        return problem
    return replace(problem, record=problem.record.delayed(delays), is_aligned=True)


def _fit_centred_on_delays(problem: Problem, model: Model, size: int) -> Search:
    """Fit on the record that is aligned on the whole samples nearest to its delays.

    A fitted delay falls short, towards the sample on which the record is aligned. So rounding it
    cannot tell the nearest sample: the next one is tried, and kept if it leaves a smaller fraction.
    """
    dt, rows = problem.record.dt, problem.free.of_parts("delay")

    def fitted(start: Model) -> tuple[Search, np.ndarray]:
        search = Search(aligned(problem, start, whole=True), size)
        search.optimum = search.from_start(start, start.history)
        values = [search.optimum.model.value(row) / dt for row in rows]
        return search, values - np.round([start.value(row) / dt for row in rows])

    best, fractions = fitted(model)
    for k, row in list(enumerate(rows)) * _RECENTRINGS:
        if abs(fractions[k]) < _ON_A_SAMPLE:
            continue
        model = best.optimum.model
        beyond = math.copysign(max(1, round(abs(fractions[k]))), fractions[k]) - fractions[k]
        other, left = fitted(model.with_values({row: model.value(row) + beyond * dt}))
        if abs(left[k]) < abs(fractions[k]):
            best, fractions = other, left
        else:
            fractions[k] = 0  # it is settled
    return best


def complete_search(problem: Problem, simple: Search) -> Search:
    """Search the whole problem, from where the search of the simpler one has ended."""
    if simple.problem.guess.emission.is_discrete:
        raise InputError(
            "a record of zeros and ones or of counts shows no signal chain. Leave that out."
        )
    free = problem.freeing(problem.optional.among(simple.free)).free
    problem = replace(
        problem,
        record=replace(problem.record, rebin=simple.problem.record.rebin),
        free=free.without(simple.problem.free.without(simple.free)),
    )
    model, free, data = _seed(problem, simple), problem.free, problem.data(simple.size)
    if free.of_parts("ring_up"):
        model = _pick_likeliest(list(ring_terms.starts(model, free, data)), data)
    data = replace(data, screen=Residuals.of(problem, model, data).screen())
    problem = replace(problem, screen=data.screen)
    if model.setup.cavity:
        starts = list(_cavities(model, free, data))
        onsets = problem.optional.of_parts("cavity").where("start")
        starts += [_fill_before_the_record(start, row) for row in onsets for start in starts]
        model = _pick_likeliest(starts, data)
        problem = problem.freeing(row for row in onsets if model.value(row))
    size = simple.size
    if free.of_parts("delay"):
        size = max(size, MEDIUM)
        model = _scan_delays(model, free, data, problem.data(size))
    elif model.setup.cavity:  # it is costly, and changes neither the signs nor the noise's colour
        search = Search(problem, size)
        search.optimum = search.maximise(model, search.small, tolerance=ROUGH, rounds=1)
        search.medium = problem.data(max(size, MEDIUM), search.optimum.model)
        return search
    search = _fit_centred_on_delays(problem, model, size)
    search.medium = search.problem.data(max(size, MEDIUM), search.optimum.model)
    # The simpler problem's whitening may have imitated the signal chain.
    search.optimum = search.with_orders(search.optimum.model, search.medium)
    return search
