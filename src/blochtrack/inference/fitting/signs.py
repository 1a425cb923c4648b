"""Signs that a record may leave open, such as which of two levels is z = +1."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from blochtrack.inference.fitting.climbing import best_of
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.trial import Trial

Flip = tuple[str, ...]  # the parameters that are reversed together
TIE = 4.5  # in log-likelihood, which is three standard errors


def flips(trial: Trial, free: Sequence[str]) -> list[Flip]:
    values = trial.physical()
    signed = [
        name
        for name in free
        if values.get(name)
        and name.rpartition(".")[2] in ("x", "y", "z", "phase_backaction", "excited_population")
    ]
    signed += [
        f"gain.{name}"
        for name in trial.setup.names
        if {f"gain.{name}", f"iq_angle.{name}"} & set(free)
    ]
    sizes = range(1, len(signed) + 1) if len(signed) <= 7 else (1, 2, len(signed))
    return [flip for size in sizes for flip in combinations(signed, size)]


def flipped(trial: Trial, flip: Flip, free: Sequence[str]) -> Trial:
    """The excited population is mirrored at 1/2. A free angle turns by π in place of the gain."""
    values = trial.physical()
    trial = trial.with_values(
        {name: (name == "excited_population") - values[name] for name in flip if name in values}
    )
    for k, (name, chain) in enumerate(zip(trial.setup.names, trial.chains, strict=True)):
        if f"gain.{name}" in flip and f"iq_angle.{name}" in free:
            trial = trial.with_chain(k, angle=chain.angle + math.pi, offset=-chain.offset)
        elif f"gain.{name}" in flip:
            trial = trial.with_chain(k, gain=-chain.gain)
    return trial


def ranked(
    trial: Trial, among: Sequence[Flip], free: Sequence[str], data: Data, order: int
) -> list[tuple[float, Flip]]:
    """What each flip adds to the log-likelihood, the best first."""
    made: dict[int, Flip] = {}

    def make(flip: Flip) -> Trial:
        made[id(other := flipped(trial, flip, free))] = flip
        return other

    found = {
        made[id(other)]: total
        for total, other in best_of(data, [partial(make, flip) for flip in ((), *among)], order)
    }
    return [(total - found[()], flip) for flip, total in found.items() if flip]


def agreement(trial: Trial, data: Data) -> float:
    """Of the last states with the outcomes, in standard deviations."""
    if (outcomes := data.record.outcomes) is None:
        return 0.0
    sample, states = data.calibrated(trial), np.zeros((len(data.lengths), data.samples + 1, 3))
    sample.runner().feed(sample.record, states[:, 1:])
    products = (
        states[np.arange(len(states)), data.lengths]
        @ data.record.outcome_axis
        * outcomes[np.concatenate(data.shots)]
    )
    return float(products.sum() / (np.linalg.norm(products) + 1e-300))


def preferred(
    trial: Trial, ties: Sequence[Flip], guess: Trial, free: Sequence[str], data: Data
) -> Trial:
    """Of equally likely trials: by the outcomes, else as guessed, else with a positive gain."""
    guessed = guess.physical()

    def merit(other: Trial) -> tuple[float, ...]:
        values, population = other.physical(), other.setup.excited_population
        signs = [
            math.copysign(1, values[name]) * np.sign(guessed[name])
            for name in free
            if name in values and name != "excited_population"
        ]
        cold = (
            (population - 0.5)
            * (guessed["excited_population"] - 0.5)
            * (abs(population - 0.5) > 0.15)
        )
        gains = [
            math.cos(new.angle - old.angle) * np.sign(new.gain * old.gain)
            for new, old in zip(other.chains, guess.chains, strict=True)
        ]
        positive = sum(values[name] > 0 for name in free if name in values)
        hand = 0.0  # Q follows I as the second detector's axis follows the first's
        if len(set(data.record.channel_of)) < len(other.chains):
            first, second = (np.asarray(d.axis) for d in other.setup.detectors)
            hand = np.sign(
                np.cross(first, second)[2] * math.sin(other.chains[1].angle - other.chains[0].angle)
            )
        agrees = agreement(other, data) > 3
        return agrees, np.sign(cold), sum(signs), hand, round(sum(gains), 6), positive

    return max((flipped(trial, flip, free) for flip in ((), *ties)), key=merit)
