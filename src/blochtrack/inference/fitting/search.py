"""The course of a fit. It converges on a small part of the shots before it touches them all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blochtrack import progress
from blochtrack.errors import InputError
from blochtrack.inference.check import diagnose
from blochtrack.inference.fitting import signs
from blochtrack.inference.fitting.data import Data, Raw
from blochtrack.inference.fitting.errors import Errors, flatness
from blochtrack.inference.fitting.level import LEAST_LEAD, Level, best_level
from blochtrack.inference.fitting.likelihood import Scorer, totals
from blochtrack.inference.fitting.rivals import Rivals
from blochtrack.inference.fitting.trial import Trial
from blochtrack.inference.sample import Sample
from blochtrack.model import Detector
from blochtrack.model.maps import rates


class Outcome(NamedTuple):
    errors: Errors
    record: Raw  # as it was rebinned
    log_likelihood: float
    notes: list[str]
    unsettled: list[str]  # signs
    doubts: list[str]
    misfits: list[str]
    sample: Sample


def _open_signs(level: Level, trial: Trial, whole: Data) -> tuple[Trial, list[signs.Flip]]:
    """The trial with the likeliest signs, and the flips that are about as likely."""
    free, order = level.free, trial.history
    rivals = [
        flip
        for gain, flip in signs.ranked(trial, signs.flips(trial, free), free, level.small, order)
        if gain > -30
    ]
    gains = signs.ranked(trial, rivals[:16], free, whole, order) if rivals else []
    top = max([0.0, *(gain for gain, _ in gains)])
    best = [flip for gain, flip in [(0.0, ()), *gains] if gain > top - 0.01]
    near = [flip for gain, flip in [(0.0, ()), *gains] if gain > top - signs.TIE]

    def from_best(flips: list[signs.Flip]) -> list[signs.Flip]:
        return [tuple(sorted(set(flip) ^ set(best[0]))) for flip in flips if flip != best[0]]

    return signs.preferred(
        signs.flipped(trial, best[0], free), from_best(best), level.guess, free, level.small
    ), from_best(near)


def _check_for_a_qubit(level: Level) -> list[str]:
    """Raise if there is none, and else say what is in doubt."""
    trial, calibrating = level.summit.trial, any(name.startswith("gain") for name in level.free)
    remedy = "Check the channel, the time range and the guess, or give more shots."
    if level.lead < LEAST_LEAD / (1 if calibrating else 3):
        how = (
            f"by only {level.lead:.1f} in the log-likelihood" if level.lead > 0.05 else "not at all"
        )
        raise InputError(
            f"the record shows no sign of a qubit: the best fit beats plain noise {how}. "
            f"{remedy}{' Or calibrate it.' * (not calibrating)}"
        )
    rivals, doubts = Rivals(trial, level.free, level.medium), []
    if calibrating and (lead := rivals.lead_over_wandering()) < signs.TIE:
        if lead < -LEAST_LEAD:
            raise InputError(
                "the record shows no sign of a qubit: noise whose offset wanders from shot to "
                f"shot explains it better. {remedy} If the qubit jumps, free t1 and "
                "excited_population."
            )
        doubts.append(
            "Two levels are not resolved: noise whose offset wanders from shot to shot explains "
            "the record as well as a qubit does."
        )
    if len(trial.chains) > 1 and calibrating and (silent := rivals.silent_detectors()):
        doubts.append(
            f"The record of {', '.join(silent)} shows no sign of the qubit, so its calibration "
            "means nothing. Check that channel, or remove its detector."
        )
    return doubts


def _missing_physics(level: Level) -> list[str]:
    """The whitening can hide jumps or a wrong first state, and leave the filter too sure of itself.

    That happens under a detector of a conserved component, so there a wider model is tried.
    """
    trial, record = level.summit.trial, level.record
    dispersive = all(isinstance(d, Detector) for d in trial.setup.detectors)
    if trial.setup.pulses or not dispersive or not rates(replace(trial.setup, t1=None)).conserved:
        return []
    more = [name for name in ("t1", "excited_population", "initial.z") if name not in level.free]
    more = more if record.prepared is None else [name for name in more if name != "initial.z"]
    if not more:
        return []
    wider = Level(record, level.guess, [*level.free, *more], level.threads)
    wider.small = level.small
    wider.search_small()
    other = wider.summit.trial
    narrow = level.climb(trial, level.small).trial
    order = max(narrow.history, other.history)
    if (gain := level.merit(other, order) - level.merit(narrow, order)) < LEAST_LEAD:
        return []
    values = ", ".join(f"{name} = {other.physical()[name]:.2g}" for name in more)
    prepared = " Or the preparation often fails." * (record.prepared is not None)
    return [
        f"The record is far likelier, by {gain:.0f} in the log-likelihood, with about {values}. "
        "Without them the values and the states' confidence are off. Free "
        f"{','.join(more)}.{prepared}"
    ]


def search(record: Raw, guess: Trial, free: Sequence[str], threads: int) -> Outcome:
    with progress.task("Finding starting values", 1):
        level = best_level(record, guess, free, threads)
        doubts, misfits = _check_for_a_qubit(level), _missing_physics(level)
        medium, order = level.medium, level.summit.trial.history
        flat = flatness(level.summit, medium, order)
    whole = medium if medium.is_whole else Data(level.record, None, threads, order)
    trial, ties = _open_signs(level, level.summit.trial, whole)
    for k, chain in enumerate(trial.chains):
        trial = trial.with_chain(k, angle=math.remainder(chain.angle, math.tau))
    summit = level.climb(trial, whole)
    errors, trial = Errors(summit, flat), summit.trial
    with progress.shown(False):
        doubts += [*errors.doubts(), *errors.bias(medium, order)]
    if summit.shortfall > 1:
        doubts.insert(
            0,
            "The search did not converge, so the values are no result and have no errors. Give a "
            "closer guess, or free fewer parameters.",
        )
        errors.stderr[:], errors.covariance[:] = np.nan, np.nan
    guessed, agrees = guess.physical(), signs.agreement(trial, level.small) > 3
    notes: list[str] = []
    unsettled: list[str] = []
    for flip, message in errors.open_signs(ties):
        is_settled = all(
            guessed.get(name) or (agrees and name.startswith(("gain", "excited"))) for name in flip
        )
        (notes if is_settled else unsettled).append(message)
    total = summit.slopes.log_likelihood
    if any(trial.quiet):
        total = totals(
            whole, [Scorer(replace(trial, quiet=(None,) * len(trial.quiet)), whole)], order
        )[0]
    sample = level.data(200_000).calibrated(trial)
    misfits += [finding.in_words(flags=False, fitted=True) for finding in diagnose(sample)]
    return Outcome(errors, level.record, float(total), notes, unsettled, doubts, misfits, sample)
