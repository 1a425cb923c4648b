"""The course of a fit. It converges on a small part of the shots before it touches them all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blochtrack import progress
from blochtrack.errors import InputError
from blochtrack.inference.check import diagnose
from blochtrack.inference.fitting import noise, signs
from blochtrack.inference.fitting.climbing import Summit, climb
from blochtrack.inference.fitting.data import MAX_ORDER, Data, Raw
from blochtrack.inference.fitting.errors import Errors, flatness
from blochtrack.inference.fitting.likelihood import Scorer, totals
from blochtrack.inference.fitting.space import Space
from blochtrack.inference.fitting.starts import Starts, with_angles
from blochtrack.inference.fitting.trial import Trial
from blochtrack.inference.sample import SLOW, Sample
from blochtrack.model.maps import rates

_SIZES = (
    50_000,
    250_000,
    1_000_000,
)  # samples for the starts: the next is taken if they show too little
_MEDIUM = 500_000
_REBINS = 1, 2, 4, 8, 16, 32, 64, 128, 256
_FEWEST_SAMPLES = 8  # of a shot after rebinning
_SURE, _LEAST_LEAD = 100, 15  # of the log-likelihood over that of noise


class Outcome(NamedTuple):
    errors: Errors
    record: Raw  # as it was rebinned
    log_likelihood: float
    notes: list[str]
    doubts: list[str]
    misfits: list[str]
    sample: Sample


class _Level:
    """The search at one rebinning."""

    def __init__(self, record: Raw, guess: Trial, free: Sequence[str], threads: int) -> None:
        self.record, self.guess, self.free, self.threads = record, guess, list(free), threads
        self.history = max(MAX_ORDER, guess.order)
        self.small = self.data(_SIZES[0])
        for name, mean, spread in zip(guess.setup.names, *self.small.moments, strict=True):
            if not spread > 1e-12 * abs(mean):
                raise InputError(
                    f"the record of {name} is constant, so it shows no sign of a qubit. Check the "
                    "channel."
                )
        self.turned = with_angles(guess, free, self.small)

    def data(self, size: int | None) -> Data:
        return Data(self.record, size, self.threads, self.history)

    def is_oversampled(self) -> bool:
        return any(
            noise.is_oversampled(self.small, k, c.angle) for k, c in enumerate(self.turned.chains)
        )

    def climb(self, trial: Trial, data: Data, order: int | None = None, **options: Any) -> Summit:
        space = Space(trial, self.free, self.small)
        return climb(space, trial, data, _order(trial) if order is None else order, **options)

    def _first(self) -> Trial:
        self.turned = with_angles(self.guess, self.free, self.small)
        if len(set(self.record.channel_of)) == len(
            self.guess.chains
        ):  # on a line, nothing is learnt of the angle
            lines = [
                f"iq_angle.{n}"
                for n, quiet in zip(self.guess.setup.names, self.turned.quiet, strict=True)
                if not quiet
            ]
            self.free = [name for name in self.free if name not in lines]
        starts = Starts(self.turned, self.free, self.small)
        summits = [self.climb(starts.best(), self.small, starts.order, close=0.2, rounds=3)]
        trial = summits[0].trial
        rivals = signs.ranked(
            trial, signs.flips(trial, self.free), self.free, self.small, starts.order
        )
        rivals = list({round(gain, 3): flip for gain, flip in rivals if abs(gain) > 1e-3}.items())
        for _, flip in rivals[:2]:
            summits.append(
                self.climb(
                    signs.flipped(trial, flip, self.free),
                    self.small,
                    starts.order,
                    close=0.2,
                    rounds=1,
                )
            )
        return max(summits, key=lambda summit: summit.slopes.log_likelihood).trial

    def _ordered(self, trial: Trial, data: Data) -> Summit:
        summit, seen = None, []
        for _ in range(3 * any(name.startswith("whitening") for name in self.free)):
            trial = _quiet_alike(
                noise.with_best_orders(trial, self.free, self.small, data), self.small
            )
            if (orders := [len(chain.whitening) for chain in trial.chains]) in seen:
                break
            seen.append(orders)
            trial = (summit := self.climb(trial, data)).trial
        return summit or self.climb(trial, data)

    def search(self) -> None:
        for size in _SIZES:
            self.small = self.small if size == _SIZES[0] else self.data(size)
            self.medium, self.summit = self.small, self._ordered(self._first(), self.small)
            self.lead = noise.lead_over_noise(self.summit.trial, self.free, self.small)
            if self.lead > _SURE or self.small.is_whole:
                break
        if not self.small.is_whole and size < _MEDIUM:
            self.medium = self.data(_MEDIUM)
            self.summit = self._ordered(self.summit.trial, self.medium)
        self.sample = self.medium.calibrated(self.summit.trial)

    def roughness(self) -> float:
        """How far the innovations are from white at low frequency, beyond chance."""
        ratios = self.sample.observed[SLOW] ** 3
        return float(
            np.abs(np.log(ratios + 1e-9)).max()
            - 3 * math.sqrt(2 * self.sample.span / self.medium.count)
        )


def _order(trial: Trial) -> int:
    return max([trial.order, *(len(quiet.whitening) for quiet in trial.quiet if quiet)])


def _quiet_alike(trial: Trial, data: Data) -> Trial:
    """The quadrature without signal gets as many coefficients as the one with it."""
    chains = []
    for k, (chain, quiet) in enumerate(zip(trial.chains, trial.quiet, strict=True)):
        if quiet and len(quiet.whitening) != len(chain.whitening):
            a, spread = noise.burg(data, k, quiet.angle, len(chain.whitening))[-1]
            quiet = quiet._replace(gain=spread / (1 - sum(a)), whitening=a)
        chains.append(quiet)
    return replace(trial, quiet=tuple(chains))


def _best_level(record: Raw, guess: Trial, free: Sequence[str], threads: int) -> _Level:
    """The finest samples whose noise the whitening can describe."""
    usual = np.median(record.lengths[record.lengths > 0])
    factors = [n for n in _REBINS if n == 1 or ("rebin" in free and usual // n >= _FEWEST_SAMPLES)]
    tried: list[_Level] = []
    for factor in factors:
        level = _Level(record.rebinned(factor) if factor > 1 else record, guess, free, threads)
        if not tried and factor < factors[-1] and level.is_oversampled():
            continue
        level.search()
        tried.append(level)
        coarse = level.record.dt * rates(level.summit.trial.setup).fastest > 0.15
        strained = level.summit.trial.order > MAX_ORDER // 2 and level.roughness() > 0.05
        if level.lead < _LEAST_LEAD or not strained or coarse or len(tried) == 4:
            break
    least = min(
        level.roughness() for level in tried if level.lead >= _LEAST_LEAD or level is tried[0]
    )
    return next(level for level in tried if level.roughness() < max(least + 0.03, 0.05))


def _open_signs(level: _Level, trial: Trial, whole: Data) -> tuple[Trial, list[signs.Flip]]:
    """The trial with the likeliest signs, and the flips that are about as likely."""
    free, order = level.free, _order(trial)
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


def search(record: Raw, guess: Trial, free: Sequence[str], threads: int) -> Outcome:
    with progress.task("Finding starting values", 1):
        level = _best_level(record, guess, free, threads)
    if level.lead < _LEAST_LEAD / (1 if any(name.startswith("gain") for name in free) else 3):
        raise InputError(
            "the record shows no sign of a qubit: the best fit beats plain noise by only "
            f"{level.lead:.1f} in the log-likelihood. Check the channel, the time range and the "
            "guess, or give more shots."
        )
    medium, order = level.medium, _order(level.summit.trial)
    with progress.shown(False):
        flat = flatness(level.summit, medium, order)
    whole = medium if medium.is_whole else Data(level.record, None, threads, order)
    trial, ties = _open_signs(level, level.summit.trial, whole)
    for k, chain in enumerate(trial.chains):
        trial = trial.with_chain(k, angle=math.remainder(chain.angle, math.tau))
    summit = level.climb(trial, whole)
    errors, trial = Errors(summit, flat), summit.trial
    with progress.shown(False):
        doubts = [*errors.doubts(), *errors.bias(medium, order)]
    guessed = guess.physical()
    notes: list[str] = []
    for flip, message in errors.open_signs(
        ties
    ):  # a sign that the guess states is the user's choice
        (notes if all(guessed.get(name) for name in flip) else doubts).append(message)
    if summit.shortfall > 1:
        doubts.insert(
            0,
            "The search did not converge, so the values are no result and have no errors. Give a "
            "closer guess, or free fewer parameters.",
        )
        errors.stderr[:], errors.covariance[:] = np.nan, np.nan
    total = summit.slopes.log_likelihood
    if any(trial.quiet):
        total = totals(
            whole, [Scorer(replace(trial, quiet=(None,) * len(trial.quiet)), whole)], order
        )[0]
    sample = level.data(200_000).calibrated(trial)
    misfits = [finding.in_words(flags=False, fitted=True) for finding in diagnose(sample)]
    return Outcome(errors, level.record, float(total), notes, doubts, misfits, sample)
