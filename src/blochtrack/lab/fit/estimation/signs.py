"""Signs that a record may leave open, such as which of two levels is z = +1."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from blochtrack.lab.findings import Finding
from blochtrack.lab.fit.estimation.problem import Problem
from blochtrack.lab.fit.estimation.significance import SIGNIFICANT
from blochtrack.lab.likelihood.data import Data
from blochtrack.lab.likelihood.evaluation import rank_by_likelihood
from blochtrack.lab.likelihood.model import Model
from blochtrack.lab.records.options import named
from blochtrack.qubit.parameters import Parameter, Parameters

Flip = frozenset[Parameter]  # the parameters that are reversed together
Ties = dict[Flip, float]  # flips that are about as likely, each with the log-likelihood it loses
NO_FLIP: Flip = frozenset()
_EQUAL = 0.01  # in log-likelihood; an exact symmetry holds to far less
_HOPELESS = -30  # on an excerpt; a flip that loses more is not tried on all shots
_MOST_FLIPS, _MOST_SIGNS = 16, 7  # to try on all shots, and to combine in every way


def flips(model: Model, free: Parameters) -> list[Flip]:
    """Give the combinations of signs that are free. A free IQ angle frees the gain's sign too."""
    signed = [row for row in free.physical if row.quantity.mirror not in (None, model.value(row))]
    gains = Parameters.of_fit(model.setup).where("gain")
    signed += [row for row in gains if row in free or free.where("iq_angle", *row.indices)]
    sizes = range(1, len(signed) + 1) if len(signed) <= _MOST_SIGNS else (1, 2, len(signed))
    return [frozenset(flip) for size in sizes for flip in combinations(signed, size)]


def flipped(model: Model, free: Parameters, flip: Flip) -> Model:
    """Give the model's mirror image. A free angle turns by π in place of the gain."""
    model = model.with_values({r: 2 * (r.quantity.mirror or 0) - model.value(r) for r in flip})
    for [k] in (r.indices for r in flip if r.key == "gain"):
        model = model.reversed(k)
        if free.where("noise_ratio"):
            model = replace(model, emission=model.emission.mirrored())
    for [k] in (r.indices for r in flip if r.key == "gain" and free.where("iq_angle", *r.indices)):
        angle, offset, gain, _ = model.quadratures[k]
        model = model.with_quadrature(k, iq_angle=angle + math.pi, offset=-offset, gain=-gain)
    return model


def gains(
    model: Model, free: Parameters, among: Iterable[Flip], data: Data, order: int
) -> dict[Flip, float]:
    """Measure what each flip, and `NO_FLIP`, adds to the log-likelihood. The best comes first."""
    ranked = rank_by_likelihood(
        data, dict.fromkeys([NO_FLIP, *among]), partial(flipped, model, free), order
    )
    totals = {flip: total for total, flip in ranked}
    return {flip: total - totals[NO_FLIP] for flip, total in totals.items()}


def _preference(model: Model, problem: Problem) -> tuple[float, ...]:
    """Rank equally likely models: as guessed, and with the rarer level excited."""
    guess, heat = problem.guess, model.setup.excited_population - 0.5
    cold = np.sign(heat * (guess.setup.excited_population - 0.5))
    rare = -np.sign(model.initial[2]) if problem.is_qnd and not any(guess.initial) else 0
    signed = [row for row in problem.free if row.quantity.mirror == 0]
    as_guessed = sum(np.sign(model.value(row) * guess.value(row)) for row in signed)
    hand = 0.0  # Q follows I as the second detector's axis follows the first's
    if problem.record.shares_channel:
        first, second = (np.asarray(d.axis) for d in model.setup.detectors)
        turn = model.quadratures[1].iq_angle - model.quadratures[0].iq_angle
        hand = np.sign(np.cross(first, second)[2] * math.sin(turn))
    pairs = zip(model.quadratures, guess.quadratures, strict=True)
    upright = sum(math.cos(a.iq_angle - b.iq_angle) * np.sign(a.gain * b.gain) for a, b in pairs)
    positive = sum(model.value(row) > 0 for row in signed)
    return as_guessed, cold, rare, hand, round(upright, 6), positive


def choose_signs(model: Model, problem: Problem, excerpt: Data, whole: Data) -> tuple[Model, Ties]:
    """Give the model with the likeliest signs, and the flips that are about as likely."""
    free, order = problem.free, model.history
    by_flip = gains(model, free, flips(model, free), excerpt, order)
    hopeful = [flip for flip, gain in by_flip.items() if flip and gain > _HOPELESS][:_MOST_FLIPS]
    by_flip = gains(model, free, hopeful, whole, order) if hopeful else {NO_FLIP: 0.0}
    top = max(by_flip.values())
    images = {
        flip: flipped(model, free, flip) for flip, gain in by_flip.items() if gain > top - _EQUAL
    }
    best = max(images, key=lambda flip: _preference(images[flip], problem))
    model = images[best]
    for k, (angle, offset, gain, _) in enumerate(model.quadratures):
        if gain < 0 and all(free.where(key, k) for key in ("iq_angle", "gain", "offset")):
            angle, offset, gain = angle + math.pi, -offset, -gain
        model = model.with_quadrature(
            k, iq_angle=math.remainder(angle, math.tau), offset=offset, gain=gain
        )
    others = {flip ^ best: top - gain for flip, gain in by_flip.items() if flip != best}
    return model, {flip: loss for flip, loss in others.items() if loss < SIGNIFICANT}


def _settled_by(flip: Flip, names: str, problem: Problem) -> str:
    """Give a note on what has decided a sign that the record leaves open, if anything has."""
    keys = {row.key for row in flip}
    if any(row.quantity.mirror == 0 and problem.guess.value(row) for row in flip):
        return f"The guess sets the sign of {names}."
    if "excited_population" in keys or (problem.is_qnd and "initial" in keys):
        rarer = problem.guess.setup.excited_population <= 0.5
        return f"The {'rarer' if rarer else 'commoner'} level is taken as the excited one."
    is_hand = problem.record.shares_channel and len(flip) == 1 and "gain" in keys
    return f"The order of I and Q sets the sign of {names}." if is_hand else ""


def open_signs(
    ties: Ties, zeros: set[Parameter], problem: Problem
) -> tuple[list[Finding], list[str]]:
    """Note the signs that a symmetry leaves open or something has settled, and report other ties.

    The sign of what is held, or is among the `zeros` within its error, is no news.
    """
    news = set(problem.table.where("gain")) | (set(problem.free) - zeros)
    distinct = {flip & news: flip for flip in reversed(ties) if flip & news}
    findings, notes, mirrored = [], [], []
    for flip in (flip for flip in distinct if not any(other < flip for other in distinct)):
        names = " together with ".join(
            sorted(f"{row.name} - 1/2" if row.quantity.mirror else row.name for row in flip)
        )
        if note := _settled_by(distinct[flip], names, problem):
            notes.append(note)
        elif ties[distinct[flip]] < _EQUAL:
            mirrored.append(names)
        else:
            remedy = "State the first state or the drive"
            if any(row.key == "rabi" for row in flip):
                remedy = "State the drive roughly, with its sign"
            message = (
                f"The record leaves the sign of {names} open, so the states may be mirrored. "
                f"{remedy}, or give {named('outcomes')}."
            )
            findings.append(Finding("open_sign", message))
    if mirrored:
        notes.append(
            f"The record cannot tell the sign of {', nor of '.join(sorted(mirrored))}. That only "
            "mirrors the states. A guess with those signs settles it."
        )
    return findings, list(dict.fromkeys(notes))
