"""The search on a small part of the shots, and the choice of the rebinning."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blochtrack.errors import InputError
from blochtrack.inference.fitting import noise, signs
from blochtrack.inference.fitting.climbing import Summit, best_of, climb
from blochtrack.inference.fitting.data import MAX_ORDER, Data, Raw
from blochtrack.inference.fitting.rivals import Rivals
from blochtrack.inference.fitting.space import Space
from blochtrack.inference.fitting.starts import Starts, with_angles
from blochtrack.inference.fitting.trial import Trial
from blochtrack.inference.sample import SLOW
from blochtrack.model.maps import rates

_SIZES = 50_000, 250_000, 1_000_000  # samples to search on, until they show enough
_MEDIUM = 500_000
_REBINS = 1, 2, 4, 8, 16, 32, 64, 128, 256
_FEWEST_SAMPLES = 8  # of a shot after rebinning
_SURE, LEAST_LEAD = 100, 15  # of the log-likelihood over that of noise


class Level:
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
        return climb(space, trial, data, trial.history if order is None else order, **options)

    def _others(self, trial: Trial, order: int) -> list[Trial]:
        """Starts towards other maxima: other signs, and two detectors of one channel exchanged."""
        flips, found = signs.flips(trial, self.free), []
        gains = signs.ranked(trial, flips, self.free, self.small, order)
        distinct = {round(gain, 3): flip for gain, flip in gains if abs(gain) > 1e-3}
        if len(set(self.record.channel_of)) < len(trial.chains) and any(
            "iq_angle" in name for name in self.free
        ):
            taus = [name for name in self.free if name.endswith(".tau_meas")]
            values = dict(zip(taus, [trial.physical()[name] for name in taus[::-1]], strict=True))
            swapped = replace(trial, chains=trial.chains[::-1]).with_values(values)
            makers = [partial(signs.flipped, swapped, flip, self.free) for flip in ((), *flips)]
            found = [other for _, other in best_of(self.small, makers, order)[:1]]
        return found + [
            signs.flipped(trial, flip, self.free) for flip in list(distinct.values())[:2]
        ]

    def _from(self, start: Trial, order: int) -> Summit:
        summits = [self.climb(start, self.small, order, close=0.2, rounds=3)]
        for other in self._others(summits[0].trial, order):
            summits.append(self.climb(other, self.small, order, close=0.2, rounds=1))
        return self._ordered(
            max(summits, key=lambda summit: summit.slopes.log_likelihood).trial, self.small
        )

    def merit(self, trial: Trial, order: int) -> float:
        """The log-likelihood on the small part, less the price of the whitening."""
        price = sum(len(chain.whitening) for chain in trial.chains) * math.log(self.small.count) / 2
        return best_of(self.small, [lambda: trial], order)[0][0] - price

    def search_small(self) -> None:
        """Further starts are tried unless the first ends in a clear qubit under simple noise."""
        self.turned = with_angles(self.guess, self.free, self.small)
        if len(set(self.record.channel_of)) == len(self.guess.chains):
            pairs = zip(self.guess.setup.names, self.turned.quiet, strict=True)
            lines = [f"iq_angle.{name}" for name, quiet in pairs if not quiet]  # nothing to refine
            self.free = [name for name in self.free if name not in lines]
        starts, summits = Starts(self.turned, self.free, self.small), []
        for start in starts.ranked():
            summits.append(self._from(start, starts.order))
            order = max(summit.trial.history for summit in summits)
            self.summit = max(summits, key=lambda summit: self.merit(summit.trial, order))
            self.lead = Rivals(self.summit.trial, self.free, self.small).lead
            if self.lead > _SURE / 2 and self.summit.trial.order <= 2:
                break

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
            self.medium = self.small
            self.search_small()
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


def _quiet_alike(trial: Trial, data: Data) -> Trial:
    """The quadrature without signal gets as many coefficients as the one with it."""
    chains = []
    for k, (chain, quiet) in enumerate(zip(trial.chains, trial.quiet, strict=True)):
        if quiet and len(quiet.whitening) != len(chain.whitening):
            a, spread = noise.burg(data, k, quiet.angle, len(chain.whitening))[-1]
            quiet = quiet._replace(gain=spread / (1 - sum(a)), whitening=a)
        chains.append(quiet)
    return replace(trial, quiet=tuple(chains))


def best_level(record: Raw, guess: Trial, free: Sequence[str], threads: int) -> Level:
    """The finest samples whose noise the whitening can describe."""
    usual = np.median(record.lengths[record.lengths > 0])
    factors = [n for n in _REBINS if n == 1 or ("rebin" in free and usual // n >= _FEWEST_SAMPLES)]
    tried: list[Level] = []
    for factor in factors:
        level = Level(record.rebinned(factor) if factor > 1 else record, guess, free, threads)
        if not tried and factor < factors[-1] and level.is_oversampled():
            continue
        level.search()
        tried.append(level)
        coarse = level.record.dt * rates(level.summit.trial.setup).fastest > 0.15
        strained = level.summit.trial.order > MAX_ORDER // 2 and level.roughness() > 0.05
        if level.lead < LEAST_LEAD or not strained or coarse or len(tried) == 4:
            break
    least = min(
        level.roughness() for level in tried if level.lead >= LEAST_LEAD or level is tried[0]
    )
    return next(level for level in tried if level.roughness() < max(least + 0.03, 0.05))
