"""Starting values from the record itself, whatever the units of its values and times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from blochtrack.errors import InputError
from blochtrack.inference.fitting import noise
from blochtrack.inference.fitting.climbing import best_of
from blochtrack.inference.fitting.data import Data
from blochtrack.inference.fitting.trial import Chain, Trial
from blochtrack.model.timeline import pieces
from blochtrack.theory.linear import bin_moments
from blochtrack.whitening import predictors

_FAMILIES = (0,), (1, 2, 3, 4, 5), (6,), (7,)  # white, one pole, two, and as many as stand out


class Choice(NamedTuple):
    """What the scans vary. The offset and the gain follow from it."""

    values: dict[str, float]
    turns: tuple[float, ...]  # of each detector's angle; π reverses its sign
    noise: int


def with_angles(guess: Trial, free: Sequence[str], data: Data) -> Trial:
    quiet: list[Chain | None] = [None] * len(guess.chains)
    shared = len(set(data.record.channel_of)) < len(guess.chains)
    for k, name in enumerate(guess.setup.names):
        if f"iq_angle.{name}" in free and not shared:
            angle, across = noise.quadratures(data, k)
            guess = guess.with_chain(k, angle=angle)
            if across is not None:
                most = (
                    min(noise.highest_order(data), 4)
                    if f"whitening.{name}" in free
                    else guess.order
                )
                a, spread = noise.burg(data, k, across, most)[-1]
                quiet[k] = Chain(
                    across,
                    float(data.projected(k, across)[data.valid].mean()),
                    spread / (1 - sum(a)),
                    a,
                )
    return replace(guess, quiet=tuple(quiet))


class Starts:
    def __init__(self, guess: Trial, free: Sequence[str], data: Data) -> None:
        self.guess, self.free, self.data = guess, free, data
        self.known = {name: value for name, value in guess.physical().items() if name in free}
        self.shared = len(set(data.record.channel_of)) < len(guess.chains)
        self.noises = [self._noises(k) for k in range(len(guess.chains))]
        self.spreads = [
            noise.burg(data, k, chain.angle, 0)[0][1] for k, chain in enumerate(guess.chains)
        ]
        lists = [
            *(a for own in self.noises for a in own),
            *(quiet.whitening for quiet in guess.quiet if quiet),
        ]
        self.order = max(map(len, lists))

    def _is_free(self, key: str, k: int) -> bool:
        return f"{key}.{self.guess.setup.names[k]}" in self.free

    def _noises(self, k: int) -> list[tuple[float, ...]]:
        """Whitenings to start from, as `_FAMILIES` counts them.

        An autoregression of the raw values takes the qubit for noise too, the more so the higher
        its order and the stronger the signal. So weaker ones are tried beside it.
        """
        chain = self.guess.chains[k]
        if not self._is_free("whitening", k):
            return [chain.whitening] * 8
        orders = [
            a
            for a, _ in noise.burg(
                self.data, k, chain.angle, min(noise.highest_order(self.data), 8)
            )
        ]
        longest = next((a for a in orders[:0:-1] if abs(a[-1]) > 0.08), ())
        weaker = [(pole,) * (len(orders) > 1) for pole in (0.4, 0.65, 0.8, 0.9)]
        return [(), *weaker, orders[:2][-1], orders[:3][-1], longest]

    def trial(self, choice: Choice) -> Trial:
        trial, data = self.guess.with_values(choice.values), self.data
        start = np.append(data.initial(trial, np.concatenate(data.shots)).mean(axis=0), 1)
        with np.errstate(all="ignore"):
            means = (
                bin_moments(pieces(trial.setup, 0.0, data.duration), data.duration).first[:, 3]
                @ start
            )
        for k, (chain, turn, tau) in enumerate(
            zip(trial.chains, choice.turns, trial.setup.tau_meas, strict=True)
        ):
            a, gain, offset = self.noises[k][choice.noise], chain.gain, chain.offset
            angle = (
                (0 if self.shared else chain.angle) + turn
                if self._is_free("iq_angle", k)
                else chain.angle
            )
            if self._is_free("gain", k):
                sign = 1 if self._is_free("iq_angle", k) else math.cos(turn)
                passed = (1 - sum(a)) ** 2 / math.prod(1 - b[-1] ** 2 for b in predictors(a)[1:])
                gain = sign * self.spreads[k] / math.sqrt(1 + passed * tau / data.dt)
            if self._is_free("offset", k):
                mean = np.nan_to_num(means[k] * math.sqrt(tau / data.duration)).clip(-1, 1)
                offset = float((data.moments[0][k] * np.exp(-1j * angle)).real - gain * mean)
            trial = trial.with_chain(k, angle=angle, offset=offset, gain=gain, whitening=a)
        return trial

    def _turns(self) -> list[tuple[float, ...]]:
        count = len(self.guess.chains)
        if self.shared and self._is_free("iq_angle", 0):
            return [
                (n * math.pi / 2, (n + hand) * math.pi / 2) for n in range(4) for hand in (1, -1)
            ]
        each = [
            (0.0, math.pi) if self._is_free("gain", k) or self._is_free("iq_angle", k) else (0.0,)
            for k in range(count)
        ]
        return [
            turns
            for turns in product(*each)
            if count <= 3 or np.count_nonzero(turns) in (0, 1, count)
        ]

    def _peaks(self) -> list[float]:
        """Angular frequencies that stand out in the mean's spectrum, or in the mean spectrum."""
        data, found = self.data, []
        for k, chain in enumerate(self.guess.chains):
            values = data.projected(k, chain.angle)
            spectra = np.fft.rfft(
                (values - values[data.valid].mean()) * data.valid, 2 * data.samples
            )
            power = (np.abs(spectra) ** 2).mean(axis=0)
            level = uniform_filter1d(power, len(power) // 4 + 1, mode="mirror") + 1e-300
            smooth = uniform_filter1d(power, len(power) // 200 + 1, mode="mirror")
            for curve in np.abs(spectra.mean(axis=0)) ** 2, power, smooth:
                tops = find_peaks(curve / level)[0]
                found += [
                    top * math.pi / data.duration
                    for top in tops[np.argsort(-(curve / level)[tops])[:1]]
                ]
        return list(dict.fromkeys(found))

    def _candidates(self, name: str, now: float) -> Iterator[float]:
        dt, duration, key = self.data.dt, self.data.duration, name.rpartition(".")[2]
        if key in ("t1", "t_phi"):
            yield from np.geomspace(4 * dt, 10 * duration, 6)
        elif key == "excited_population":
            yield from (0.03, 0.2, 0.5)
        elif key == "eta":
            yield from (0.03, 0.1, 0.3)
        elif name.rpartition(".")[0].endswith("rabi"):
            guess = abs(self.known[name])
            if name.startswith("pulses"):
                pulse = self.guess.setup.pulses[int(name.split(".")[1])]
                duration = max(min(pulse.stop - pulse.start, duration), dt)
                sizes = list(np.arange(1, 9) * math.pi / 4 / duration)
            else:
                others = sum(rabi**2 for rabi in self.guess.setup.rabi) - guess**2
                sizes = [math.sqrt(top**2 - others) for top in self._peaks() if top**2 > others]
                sizes += list(np.geomspace(1 / duration, 1 / dt, 8))
            if guess * dt < math.pi:
                sizes += list(
                    guess * np.linspace(0.5, 1.6, min(math.ceil(0.7 * guess * duration) + 3, 40))
                )
            sign = math.copysign(1, now)
            yield from (sign * size for size in sizes if size)
            if len(self._turns()) == 1 or not guess:
                yield from (-sign * size for size in sizes if size)

    def _scan(self, choices: Sequence[Choice]) -> list[Choice]:
        """The likeliest first."""
        made: dict[int, Choice] = {}

        def make(choice: Choice) -> Trial:
            made[id(trial := self.trial(choice))] = choice
            return trial

        if not (
            ranked := best_of(self.data, [partial(make, choice) for choice in choices], self.order)
        ):
            raise InputError(
                f"no setup near the guess suits samples of the width {self.data.dt:g}. Check that "
                "all times are in one unit."
            )
        return [made[id(trial)] for _, trial in ranked]

    def _first_choice(self, taus: Sequence[str]) -> Choice:
        """The guess, where it suits the record's time scales."""
        dt, duration = self.data.dt, self.data.duration
        usual = 2 * math.sqrt(dt * min(duration, 400 * dt))
        values = self.known | {
            name: usual for name in taus if not dt / 20 < self.known[name] < 30 * duration
        }
        if "t1" in values and not dt < values["t1"]:
            values["t1"] = duration
        values |= {
            name: 0.0
            for name in values
            if name.startswith("rabi") and abs(values[name]) * dt > math.pi
        }
        return Choice(values, self._turns()[0], 6)

    def ranked(self) -> list[Trial]:
        """The best start with each family of noise, the likeliest first.

        Each parameter is scanned in turn, twice, and a drive together with the signs.
        """
        dt, turns = self.data.dt, self._turns()
        taus = [name for name in self.known if name.endswith(".tau_meas")]
        grid = (
            np.geomspace(dt / 20, min(2 * self.data.duration, 3000 * dt), 10).tolist()
            if taus
            else [0.0]
        )
        noises = list(
            {tuple(own[i] for own in self.noises): i for i in reversed(range(8))}.values()
        )
        choice = self._first_choice(taus)
        for again in False, True:
            for name in (name for name in self.known if name not in taus):
                numbers = [
                    choice.values[name],
                    *map(float, self._candidates(name, choice.values[name])),
                ]
                signs = turns if "rabi" in name and not again else [choice.turns]
                if len(numbers) > 1:
                    choice = self._scan(
                        [
                            choice._replace(values=choice.values | {name: n}, turns=t)
                            for n in numbers
                            for t in signs
                        ]
                    )[0]
            choice = self._scan([choice._replace(turns=t) for t in turns])[0]
            if again or len(taus) < len(self.known):
                some = noises if again else [n for n in noises if n in (0, 6)] or noises
                found = self._scan(
                    [
                        choice._replace(values=choice.values | dict.fromkeys(taus, tau), noise=n)
                        for tau in grid
                        for n in some
                    ]
                )
                choice = found[0]
        firsts = {
            next((i for i, c in enumerate(found) if c.noise in family), 0) for family in _FAMILIES
        }
        return [self.trial(found[i]) for i in sorted(firsts)]
